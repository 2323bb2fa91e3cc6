import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets that do not ship with the package."""
    folder = os.environ.get("PMCHECK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PMCHECK_DATA does not name the folder of public data sets")
    return Path(folder)
