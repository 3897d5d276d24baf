"""Measurement operators and sparsity bases: what turns coefficients into a frame."""
