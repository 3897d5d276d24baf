"""The papers' experiments, one paper to a file. The `guests`, `auto` and any entrants, join every figure."""
