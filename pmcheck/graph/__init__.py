"""A PyMC model as NumPy functions of many draws at once, and the draws themselves."""
