"""Reads a PyMC model: its observation family, and the conditional of each latent value."""
