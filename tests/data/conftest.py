import csv
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pmcheck

SCOTLAND = Path(pmcheck.__file__).parent / "data" / "scotland_lip" / "data.csv"


@pytest.fixture(scope="session")
def scotland():
    """The Scottish table as text, rows and arrays, read without pmcheck."""
    text = SCOTLAND.read_text()
    frame = pd.read_csv(SCOTLAND)
    lists = {i: [int(j) for j in row.split(",")] for i, row in enumerate(frame["neighbours"], 1)}
    matrix = np.array([[j in lists[i] for j in lists] for i in lists], dtype=int)
    return SimpleNamespace(
        text=text,
        rows=list(csv.reader(text.splitlines())),
        frame=frame,
        lists=lists,
        matrix=matrix,
        pairs=[(i, j) for i in lists for j in lists[i] if i < j],
    )


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def read_quietly():
    """`read_areas` for tests of values, in which warnings are beside the point."""

    def read(*args, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
            return pmcheck.read_areas(*args, **options)

    return read
