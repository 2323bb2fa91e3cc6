"""Arrays in, arrays out. Nothing here imports PyMC or xarray."""
