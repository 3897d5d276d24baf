"""The referee of `sparse-ep`, which weighs models by their evidence. Start reading at `referee`."""
