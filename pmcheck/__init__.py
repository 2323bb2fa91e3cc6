"""Leave-one-out predictive p-values for PyMC models with latent effects, from one fit."""

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi load on first use, so that importing the package does not wait for PyMC.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = list(_names)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
