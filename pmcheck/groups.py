"""Reading and writing the groups of an ``idata``. Only this file knows of two ArviZ generations.

ArviZ 0.23 keeps results in an ``InferenceData``, and ArviZ 1 in an ``xarray.DataTree``.
"""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pmcheck.errors import PmcheckError

FORMAT_VERSION = 1
Idata = Any  # InferenceData or DataTree


def legacy() -> bool:
    """Say whether the installed ArviZ is the 0.x generation."""
    import arviz

    return bool(arviz.__version__.startswith("0."))


def names(idata: Idata) -> list[str]:
    """List the groups."""
    if isinstance(idata, xr.DataTree):
        return list(idata.children)
    if type(idata).__name__ == "InferenceData":
        return list(idata.groups())
    raise PmcheckError(
        f"idata is a {type(idata).__name__}. Pass what pm.sample, pmcheck.fit or "
        "arviz.from_netcdf returned."
    )


def get(idata: Idata, name: str) -> xr.Dataset | None:
    """Give a group as a Dataset, or None if it is absent."""
    if name not in names(idata):
        return None
    group = idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]
    if group.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise PmcheckError(
            f"The group {name!r} has format version {group.attrs['format_version']}, and this "
            f"pmcheck reads up to {FORMAT_VERSION}. Upgrade pmcheck."
        )
    return group


def require(idata: Idata, name: str, remedy: str) -> xr.Dataset:
    """Give a group, or say how to get it."""
    group = get(idata, name)
    if group is None:
        raise PmcheckError(f"idata has no group {name!r}. {remedy}")
    return group


def put(idata: Idata, new: Mapping[str, xr.Dataset]) -> Idata:
    """Add or replace groups in place."""
    for name, group in new.items():
        if name in names(idata):
            del idata[name]
        idata[name] = group
    return idata


def build(new: Mapping[str, xr.Dataset]) -> Idata:
    """Make a new ``idata`` of the installed generation."""
    import arviz

    return put(arviz.InferenceData() if legacy() else xr.DataTree(), new)


def save(idata: Idata, path: str | PathLike[str]) -> None:
    """Write NetCDF that either generation opens."""
    tree = xr.DataTree.from_dict({name: get(idata, name) for name in names(idata)})
    tree.to_netcdf(path, engine="h5netcdf")


def sampler_options(sampler: str) -> dict[str, Any]:
    """Give what `pm.sample` needs to run a NUTS sampler and return no warm-up draws."""
    options: dict[str, Any] = {"nuts_sampler": sampler}
    if legacy() and sampler == "nutpie":
        options["nuts_sampler_kwargs"] = {"save_warmup": False}
    return options


def elpd_data(
    pointwise: xr.DataArray, pareto_k: xr.DataArray, p: float, draws: int, good_k: float
) -> Any:
    """Make the result that ``az.loo`` would return."""
    elpd, size = float(pointwise.sum()), pointwise.size
    se = float((size * pointwise.var()) ** 0.5)
    warning = bool((pareto_k > good_k).any())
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
