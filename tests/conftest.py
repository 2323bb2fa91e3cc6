import os
from importlib import resources
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.draws")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """With -n, give each file to one process, so that its tests still share their fits."""
    from xdist.scheduler import LoadFileScheduling

    config.option.loadscopereorder = False  # it would leave the files with few, long tests to last
    return LoadFileScheduling(config, log)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets that do not ship with the package."""
    folder = os.environ.get("PMCHECK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PMCHECK_DATA does not name the folder of public data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def scotland():
    import pmcheck

    return pmcheck.load_dataset("scotland_lip")


@pytest.fixture(scope="session")
def reference():
    """The p-values of 56 long refits by an independent Gibbs sampler, and the published ones."""
    import pandas as pd

    folder = resources.files("pmcheck.data") / "scotland_lip"
    published = pd.read_csv(folder / "published_pvalues.csv").drop(columns="id")
    return pd.read_csv(folder / "loocv_reference.csv").join(published)


@pytest.fixture
def stored():
    """A small finished result for Scotland, as format version 1 saved it."""
    from tests.draws import read

    return read(Path(__file__).parent / "stored" / "scotland-v1.nc")


@pytest.fixture
def any_draws(monkeypatch):
    """Accept made-up draws, for a test whose expected values hold at any draws."""
    from pmcheck.graph.posterior import Posterior

    monkeypatch.setattr(Posterior, "require_own_draws", lambda _: None)
    monkeypatch.setattr(Posterior, "doubt", None)


@pytest.fixture
def over_years():
    """A BYM2 fit of `tests.periods.long_table`, with outlines and no p-values yet.

    It has 16 areas, the years 2016 to 2020, and two chains of 500 draws. "Area 6" (id 6) has
    twice its risk in 2019. The draws are stored, since compiling the model would take a minute.
    """
    from pmcheck import groups
    from tests.draws import read

    idata = read(Path(__file__).parent / "stored" / "periods-v2.nc")
    return groups.put(idata, {"posterior": groups.get(idata, "posterior").astype(float)})
