"""Questions that need the model: about one unit, or about the model as a whole."""
