"""Files in, a validated `Areas` out. Nothing here imports PyMC."""
