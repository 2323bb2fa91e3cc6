"""Files written by a release must open, whole, in every later one. Never rewrite them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import pmcheck
from pmcheck import groups
from pmcheck.crossval import refitter
from tests.draws import assert_within_error, select

STORED = Path(__file__).parent / "stored"


def test_version_1_results(stored, reference):
    assert pmcheck.summary(stored).set_index("name").loc["Glasgow", "flag"] == "low"
    for method in ("iis", "loocv"):
        assert_within_error(
            groups.get(stored, f"pvalues_{method}"), reference["pvalue"], reference["mcse"], least=1
        )
    assert pmcheck.compare_methods(stored).errors["units"].tolist() == [56] * 4
    assert pmcheck.loo(stored)["n_data_points"] == 56


def test_version_1_checkpoint(stored, reference, tmp_path, monkeypatch):
    monkeypatch.delattr(refitter, "Refitter")
    folder = shutil.copytree(STORED / "checkpoint-v1", tmp_path / "checkpoint")
    idata = pmcheck.refit_pvalues(select(stored), units=[2, 49], checkpoint=folder, random_seed=1)
    exact = reference["pvalue"].where(np.isin(reference["id"], [2, 49]))
    assert_within_error(groups.get(idata, "pvalues_loocv"), exact, reference["mcse"], least=1)


def test_results_from_the_future_are_refused(stored):
    stored["pvalues_iis"].attrs["format_version"] = 99
    with pytest.raises(pmcheck.PmcheckError, match=r"format version 99.*Upgrade"):
        pmcheck.summary(stored)
