"""Colours, bands or vectors that one operator measures. No filter knows of them."""
