"""Turns other kinds of model, and their fits, into ordinary PyMC models and draws."""
