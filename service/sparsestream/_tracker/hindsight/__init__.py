"""Estimates that use the whole recording. It sits outside the filters, and asks them only for their estimates."""
