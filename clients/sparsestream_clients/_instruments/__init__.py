"""Simulated instruments: streams of frames with a known truth, and what sends them."""
