"""Conditionals of the latent effects: finding, verifying and evaluating them."""
