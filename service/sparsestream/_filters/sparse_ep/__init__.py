"""`sparse-ep`, the default for dense measurements. Start reading at `filter`."""
