"""Normal conditionals of a linear predictor."""
