"""`check`: from areas to the answer, under one model or the best of several."""
