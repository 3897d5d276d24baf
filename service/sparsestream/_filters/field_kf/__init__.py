"""`field-kf`, the default for sensor networks. Start reading at `filter`."""
