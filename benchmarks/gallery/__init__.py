"""Everyday PyMC and Bambi models, each held to refits: python -m benchmarks.gallery [NAME ...].

To add a model, append a function to models.py. If PMCHECK_FITS names a folder, fits and refits are
kept there; delete a model's files after changing it.
"""
