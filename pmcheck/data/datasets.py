"""The example data sets."""

from pathlib import Path

import numpy as np
import pandas as pd

from pmcheck.data.areas import Areas
from pmcheck.errors import require_choice


def load_dataset(name: str) -> Areas:
    """Load an example data set."""
    require_choice("name", name, ["scotland_lip"])
    table = pd.read_csv(Path(__file__).parent / "scotland_lip" / "data.csv")
    adjacency = np.zeros((len(table), len(table)))
    for row, neighbours in enumerate(table["neighbours"]):
        adjacency[row, [int(label) - 1 for label in neighbours.split(",")]] = 1
    return Areas(
        table["id"],
        table["observed"],
        table["expected"],
        adjacency,
        table["district"],
        table[["aff"]],
    )
