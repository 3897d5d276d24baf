"""Stated models of a signal, one to a file or folder. The referee runs them against each other."""
