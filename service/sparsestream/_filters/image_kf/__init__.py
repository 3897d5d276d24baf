"""`image-kf`, the default for pictures. Start reading at `filter`."""
