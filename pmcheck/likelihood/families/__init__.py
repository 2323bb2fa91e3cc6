"""A file for each family. `pmcheck.likelihood.registry` lists them."""
