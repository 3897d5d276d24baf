"""The models of a sensor network."""
