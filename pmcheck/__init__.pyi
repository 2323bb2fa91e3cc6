# The public names. Editors read this file, and so does `__init__.py`, to load each on first use.

from .checks.clusters.find import find_clusters as find_clusters
from .checks.discrepancy import discrepancy_check as discrepancy_check
from .checks.latest import check_latest as check_latest
from .checks.oneunit import loo_posterior as loo_posterior
from .checks.oneunit import loo_summary as loo_summary
from .checks.oneunit import predictive_distribution as predictive_distribution
from .crossval.ghost import regenerate_latent as regenerate_latent
from .crossval.integrated import integrate_latent as integrate_latent
from .crossval.loocv import refit_pvalues as refit_pvalues
from .crossval.pvalues import compute_pvalues as compute_pvalues
from .data.areas import Areas as Areas
from .data.datasets import load_dataset as load_dataset
from .data.reader import read_areas as read_areas
from .data.standardise import expected_counts as expected_counts
from .errors import PmcheckError as PmcheckError
from .errors import PmcheckWarning as PmcheckWarning
from .inverse.crossval import inverse_crossval as inverse_crossval
from .inverse.taxa import simulate_taxa as simulate_taxa
from .inverse.taxa import taxa_model as taxa_model
from .models.car import CAR as CAR
from .models.disease import disease_model as disease_model
from .plots.clusters import plot_clusters as plot_clusters
from .plots.diagnostics import plot_calibration as plot_calibration
from .plots.diagnostics import plot_discrepancy as plot_discrepancy
from .plots.diagnostics import plot_khat as plot_khat
from .plots.funnel import plot_funnel as plot_funnel
from .plots.inverse import plot_inverse as plot_inverse
from .plots.maps import plot_map as plot_map
from .plots.oneunit import plot_predictive as plot_predictive
from .plots.oneunit import plot_weights as plot_weights
from .plots.overview import plot_overview as plot_overview
from .plots.pvalues import plot_methods as plot_methods
from .plots.pvalues import plot_pvalues as plot_pvalues
from .plots.residuals import plot_residuals as plot_residuals
from .plots.trend import plot_trend as plot_trend
from .report.calibration import calibration as calibration
from .report.compare import compare_methods as compare_methods
from .report.elpd import compare_models as compare_models
from .report.elpd import loo as loo
from .report.summary import summary as summary
from .sampling import fit as fit
from .workflow.check import check as check

__version__: str
