"""Sampling a model many times, with parts of it switched off: sampler, runner, checkpoint."""
