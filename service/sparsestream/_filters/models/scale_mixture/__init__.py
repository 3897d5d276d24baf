"""A compressible signal."""
