"""The algorithms, one to a file, and the registry that lists them."""
