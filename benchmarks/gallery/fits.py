"""Fits, and brute-force refits that use nothing from pmcheck."""

import json
import os
import pickle
from pathlib import Path

import arviz as az
import bambi as bmb
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.gallery.models import build

SHORT = {"draws": 1000, "tune": 600, "chains": 2, "cores": 1, "progressbar": False}


def kept(file_name):
    if not (folder := os.environ.get("PMCHECK_FITS")):
        return None
    Path(folder).mkdir(parents=True, exist_ok=True)
    return Path(folder, file_name)


def cached(key, sample):
    path = kept(f"{key}.pickle")
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    idata = sample()
    if path:
        path.write_bytes(pickle.dumps(idata))
    return idata


def fit(name, model):
    """Sample as a user would, with the default sampler."""
    options = SHORT | {"random_seed": 1, "compute_convergence_checks": False}
    if isinstance(model, bmb.Model):
        model.build()
        return cached(name, lambda: model.fit(**options))
    return cached(name, lambda: pm.sample(model=model, **options))


def masked(name):
    """Compile a model in which any observation's log density can be cancelled."""
    case = build(name)
    model = case.twin or case.model
    if isinstance(model, bmb.Model):
        model.build()
        model = model.backend.model
    wanted = (case.var_name, f"{case.var_name}_observed")
    (rv,) = [rv for rv in model.observed_RVs if not case.var_name or rv.name in wanted]
    y = model.rvs_to_values[rv].eval(mode="FAST_COMPILE")
    names = []
    with model:
        left_out = pm.Data("left_out", np.zeros(y.shape))
        pm.Potential("cancelled", -(left_out * model.logp([rv], sum=False)[0]).sum())
        for k, parameter in enumerate(case.parameters or rv.owner.op.dist_params(rv.owner)):
            parameter = pt.atleast_Nd(pt.as_tensor(parameter).astype("float64"), n=y.ndim)
            names.append(pm.Deterministic(f"parameter_{k}", parameter).name)
    # nutpie trips on some of Bambi's dimensions: one with a comma, or an ordinal's thresholds.
    model.named_vars_to_dims.clear()
    compiled = nutpie.compile_pymc_model(model)

    def refit(unit):
        mask = (np.arange(y.size) == unit).reshape(y.shape).astype(float)
        trace = nutpie.sample(
            compiled.with_data(left_out=mask),
            draws=case.draws,
            tune=500,
            chains=2,
            cores=1,
            seed=unit + 100,
            target_accept=0.9,
            progress_bar=False,
        )
        at = np.unravel_index(unit, y.shape)
        draws = [trace["posterior"][n].to_numpy() for n in names]
        draws = [
            d[:, :, *(i if n > 1 else 0 for i, n in zip(at, d.shape[2:], strict=False))]
            for d in draws
        ]
        tails = case.tail(y[at], *draws)
        # Scaled, because ArviZ takes very small numbers for a constant.
        error = float(np.squeeze(az.mcse(tails / tails.mean()))) * tails.mean()
        return {
            "observed": float(y[at]),
            "pvalue": tails.mean(),
            "mcse": error,
            "divergences": int(trace["sample_stats"]["diverging"].sum()),
        }

    return refit


def refits(name, choose):
    """Give the kept refits by position among the observed, after adding those chosen from them."""
    path = kept(f"{name}.json")
    known = json.loads(path.read_text()) if path and path.exists() else {}
    known = {int(unit): result for unit, result in known.items()}
    if wanted := [unit for unit in choose(known) if unit not in known]:
        refit = masked(name)
        for unit in wanted:
            known[unit] = refit(unit)
            if path:
                path.write_text(json.dumps(known))
    return known
