"""A picture that moves, with few edges. Start reading at `model`."""
