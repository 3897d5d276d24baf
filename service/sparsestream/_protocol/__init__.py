"""Messages, their encodings, errors and limits. No I/O and no mathematics."""
