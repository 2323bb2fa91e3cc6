"""How long a refit runs, and when it is trusted."""

DRAWS, CHAINS = 1000, 4
TUNE = 200  # short, because chains start from draws of the full fit
MAX_RHAT = 1.05
