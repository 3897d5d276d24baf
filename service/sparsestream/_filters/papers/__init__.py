"""The published algorithms, and the baselines that they are compared with."""
