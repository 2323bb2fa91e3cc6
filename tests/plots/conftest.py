from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import xarray as xr

from pmcheck import groups

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def quiet_figures(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a plot called show"))
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def stored_groups():
    with xr.open_datatree(Path(__file__).parents[1] / "stored" / "scotland-v1.nc") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


@pytest.fixture
def finished(stored_groups):
    """A finished result, with all refits, that a test may change."""
    return groups.build({name: group.copy(deep=True) for name, group in stored_groups.items()})
