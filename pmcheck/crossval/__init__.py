"""What is held out, the estimator and its integrals. Nothing here asks which model it has."""
