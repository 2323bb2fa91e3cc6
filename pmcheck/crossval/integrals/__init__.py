"""Ways to average the probabilities of what is held out over its latent effect."""
