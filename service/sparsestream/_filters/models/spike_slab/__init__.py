"""A sparse signal whose support lasts."""
