"""Leave-one-out predictive p-values for PyMC models with latent effects, from one fit."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not wait for PyMC.
_HOMES = {
    "PmcheckError": "errors",
    "PmcheckWarning": "errors",
    "Areas": "data.areas",
    "expected_counts": "data.standardise",
    "load_dataset": "data.datasets",
    "read_areas": "data.reader",
    "CAR": "models.car",
    "disease_model": "models.disease",
    "fit": "sampling",
    "compute_pvalues": "crossval.pvalues",
    "regenerate_latent": "crossval.ghost",
    "refit_pvalues": "crossval.refit",
    "predictive_distribution": "crossval.oneunit",
    "loo_summary": "crossval.oneunit",
    "loo_posterior": "crossval.oneunit",
    "discrepancy_check": "report.discrepancy",
    "calibration": "report.calibration",
    "summary": "report.summary",
    "compare_methods": "report.compare",
    "loo": "report.elpd",
    "check": "workflow",
    "inverse_crossval": "inverse.crossval",
    "taxa_model": "inverse.taxa",
    "simulate_taxa": "inverse.taxa",
    "plot_overview": "plots.overview",
    "plot_map": "plots.maps",
    "plot_pvalues": "plots.pvalues",
    "plot_methods": "plots.pvalues",
    "plot_predictive": "plots.oneunit",
    "plot_weights": "plots.oneunit",
    "plot_calibration": "plots.diagnostics",
    "plot_residuals": "plots.diagnostics",
    "plot_khat": "plots.diagnostics",
    "plot_discrepancy": "plots.diagnostics",
    "plot_inverse": "plots.inverse",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcheck' has no attribute {name!r}")
    return getattr(import_module(f"pmcheck.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
