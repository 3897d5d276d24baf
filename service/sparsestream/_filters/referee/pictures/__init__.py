"""The referee of `image-kf`. Start reading at `referee`."""
