"""The models of a picture."""
