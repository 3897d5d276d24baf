"""What the command shares with the clients. It imports nothing, so that `--help` is quick."""

DEFAULT_URL = "http://127.0.0.1:8000"
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f"
"""For plots: Okabe and Ito's, which the colour-blind can tell apart, and a grey."""
