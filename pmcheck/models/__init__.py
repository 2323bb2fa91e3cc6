"""PyMC declarations of the built-in models."""
