"""Numerical building blocks and their compiled kernels. They know nothing of streams."""
