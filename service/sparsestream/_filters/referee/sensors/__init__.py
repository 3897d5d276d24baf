"""The referee of `field-kf`. Start reading at `referee`."""
