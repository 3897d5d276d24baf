"""A network of named nodes, which each send their own readings on their own clocks."""
