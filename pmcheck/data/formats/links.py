"""Links between labelled areas, as every form of neighbours is brought to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

# What a source's labels are:
#   ids      ids, which must match
#   either   ids if they match, else record numbers (GAL and GWT files that name no id column)
#   index    ids if they match, else the index of the table (libpysal, GeoSeries)
#   numbers  record numbers (INLA, GeoBUGS)
#   rows     positions (a bare matrix)
Labelling = Literal["ids", "either", "index", "numbers", "rows"]


@dataclass
class Links:
    """Links as their source gives them, before they are checked against the table."""

    source: str
    heads: Sequence[Any]
    tails: Sequence[Any]
    weights: Sequence[float] | np.ndarray | None = None
    nodes: Sequence[Any] | None = None  # Every area, where the format lists them.
    size: int | None = None  # The number of areas, where the format gives only that.
    labelling: Labelling = "ids"
    key: str | None = None  # The id column that the source names.
    pairs: bool = False  # Whether the source may list each link in one direction only.
    self_links: bool = False  # Whether the format lists each area as its own neighbour.
    outside: bool = False  # Whether the neighbours may include areas that `nodes` does not.
