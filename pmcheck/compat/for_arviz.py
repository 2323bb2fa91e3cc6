"""Results and plots of ArviZ, in either generation."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck.groups import build, legacy


def elpd_data(
    pointwise: xr.DataArray,
    pareto_k: xr.DataArray,
    p: float,
    draws: int,
    good_k: float,
    doubtful: bool = False,
) -> Any:
    """Make the result that ``az.loo`` would return."""
    elpd, size = float(pointwise.sum()), pointwise.size
    se = float((size * pointwise.var()) ** 0.5)
    warning = bool(doubtful or (pareto_k > good_k).any())
    if legacy():
        from arviz.stats.stats_utils import ELPDData

        # It prints its values by position, so the order matters.
        head = {"elpd_loo": elpd, "se": se, "p_loo": p, "n_samples": draws, "n_data_points": size}
        fields = head | {"warning": warning, "loo_i": pointwise.rename("loo_i")}
        fields |= {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
        return ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    # Before arviz-stats 1.3, the kind was an argument and not a subclass.
    kind = {} if hasattr(utils, "ELPDDataLOO") else {"kind": "loo"}
    return getattr(utils, "ELPDDataLOO", utils.ELPDData)(
        elpd=elpd,
        se=se,
        p=p,
        n_samples=draws,
        n_data_points=size,
        scale="log",
        warning=warning,
        good_k=good_k,
        elpd_i=pointwise.rename("elpd_i"),
        pareto_k=pareto_k,
        **kind,
    )


def _collection(data: xr.Dataset, ax: Any) -> Any:
    """Wrap axes so that a plot of ArviZ 1 draws on them."""
    from arviz_plots import PlotCollection

    targets = {"figure": np.array(ax.figure, dtype=object), "plot": np.array(ax, dtype=object)}
    return PlotCollection(data, xr.DataTree(xr.Dataset(targets)), backend="matplotlib")


def draw_khat(k: NDArray, draws: int, good_k: float, ax: Any, colour: str, size: float) -> None:
    """Draw Pareto k against position with ``az.plot_khat``."""
    import arviz
    from matplotlib import rcParams

    values = xr.DataArray(k, {"unit": np.arange(len(k))}, name="pareto_k")
    data = elpd_data(xr.zeros_like(values), values, 0.0, draws, good_k)
    if legacy():
        options = {"backend": "matplotlib", "show": False, "marker": "o", "linewidths": 0}
        with warnings.catch_warnings():  # ArviZ 0.23 predates Matplotlib 3.11
            warnings.filterwarnings("ignore", "Passing a dict or None as alias_mapping")
            arviz.plot_khat(data, c=colour, markersize=size, ax=ax, **options)
        # It sizes text for a figure of its own, whatever the active style says.
        ax.xaxis.label.set_fontsize(rcParams["axes.labelsize"])
        ax.yaxis.label.set_fontsize(rcParams["axes.labelsize"])
        ax.xaxis.set_tick_params(labelsize=rcParams["xtick.labelsize"])
        ax.yaxis.set_tick_params(labelsize=rcParams["ytick.labelsize"])
        return
    visuals = {"khat": {"size": size, "width": 0}, "xlabel": False, "ylabel": False}
    collection = _collection(values.to_dataset(), ax)
    arviz.plot_khat(data, color=colour, visuals=visuals, plot_collection=collection)


def loo_pit_parts_ties() -> bool:
    """Say whether ``az.loo_pit`` takes counts as they are, and parts their ties at random."""
    return not legacy()


def draw_ecdf(pit: NDArray, prob: float, ax: Any, colour: str, band: dict[str, Any]) -> None:
    """Draw the ECDF of PIT values, less the uniform one, in a simultaneous band."""
    import arviz

    n, rng = len(pit), np.random.default_rng(0)
    if legacy():
        arviz.plot_ecdf(
            pit.copy(),  # it sorts its argument in place
            eval_points=np.linspace(0, 1, min(max(n, 20), 200) + 1),
            cdf=lambda x: x,
            difference=True,
            confidence_bands="optimized" if n < 200 else "simulated",
            ci_prob=prob,
            num_trials=1000,
            rvs=lambda size, random_state: random_state.random(size),
            random_state=rng,
            plot_kwargs={"color": colour},
            fill_kwargs=dict(band),
            ax=ax,
            backend="matplotlib",
            show=False,
        )
        return
    from arviz_stats import ecdf_utils

    data = xr.Dataset({"pit": ("unit", pit)})
    hidden = ["suspicious_points", "p_value_text", "xlabel", "title"]
    arviz.plot_ecdf_pit(
        build({"calibration": data}),
        group="calibration",
        sample_dims=["unit"],
        visuals=dict.fromkeys(hidden, False) | {"ecdf_lines": {"color": colour}},
        plot_collection=_collection(data, ax),
    )
    # ArviZ 1 is retiring the band from its plot, so it is added here, at the curve's own steps.
    steps = np.union1d(ax.lines[-1].get_xdata(), [0, 0.5, 1] if n < 3 else [0, 1])
    inner = steps[1:-1]
    each = ecdf_utils.simulate_confidence_bands(n, 1, inner[:: 1 + n // 400], prob, 1000, rng)
    limits = np.array(ecdf_utils.get_pointwise_confidence_band(each, n, inner)) - inner
    ax.fill_between(steps, *np.pad(limits, [(0, 0), (1, 1)]), step="pre", **band)
