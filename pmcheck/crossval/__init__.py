"""The estimators and the refits. Nothing here asks which model it was given."""
