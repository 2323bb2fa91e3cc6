"""The distribution of the observations: a class for each family, declaring what it can do."""
