"""The `fourier` operator: k-space along lines or any trajectory, through coils whose maps may be unknown."""
