"""A signal that is smooth, or simply not sparse."""
