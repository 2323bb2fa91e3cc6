"""The example data sets."""

import hashlib
import os
import re
from dataclasses import replace
from functools import reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.data.areas import Areas
from pmcheck.data.formats.files import import_extra
from pmcheck.data.reader import read_areas
from pmcheck.errors import PmcheckError, require_choice

_GERMANY_URL = (
    "https://raw.githubusercontent.com/hrue/r-inla/3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817/"
    "inlaprog/examples/6_DISEASE-COVARIATE/"
)
_GERMANY_SHA256 = {
    "larynx.dat": "3893fae99a9d5ef052eea820a38c99447a98e1f5fe0165f0438c6b576a62b227",
    "covariate-linear.dat": "fab3ed6d3d6ef7616fcccb0d4663c27d6b127b8282e9ed8642d239600c17f810",
    "germany.gra": "5f1ef4b0d73f7175ab425cdac77f3909c82deccc7c94db6e52ee3b274d9ae6c7",
    "germany.txt": "2545fb782b854ec99ba676dfb845ee3974e8130f7c4c8b7f011d86594b147f79",
}


def load_dataset(name: str) -> Areas:
    """Load an example data set.

    Parameters
    ----------
    name : {"scotland_lip", "nc_sids", "germany_larynx"}
        ``scotland_lip``
            Lip cancer in 56 districts, from Table I of Stern and Cressie (2000). The covariate
            ``aff`` is the percentage in agriculture, fishing and forestry. Ships with pmcheck.
        ``nc_sids``
            Sudden infant deaths in the 100 counties of North Carolina, from Cressie (1993), with
            outlines. The covariate ``nonwhite`` is the non-white share of births. Read from
            libpysal's examples, so it needs the extra ``geo``.
        ``germany_larynx``
            Larynx cancer deaths in 544 districts, with the covariate ``smoking``, and outlines
            if geopandas is installed. Four files of the R-INLA project are downloaded on first
            use, unless they are in ``germany_larynx`` under the folder ``PMCHECK_DATA``.

    Returns
    -------
    Areas

    Examples
    --------
    >>> load_dataset("scotland_lip")
    <Areas: 56 areas, 536 cases, 132 edges>
    """
    loaders = {"scotland_lip": _scotland, "nc_sids": _north_carolina, "germany_larynx": _germany}
    require_choice("name", name, loaders)
    return loaders[name]()


def _scotland() -> Areas:
    table = Path(__file__).parent / "scotland_lip" / "data.csv"
    return read_areas(table, name="district", covariates="aff")


def _north_carolina() -> Areas:
    geopandas, libpysal = (
        import_extra(module, "geo", "The data set nc_sids") for module in ("geopandas", "libpysal")
    )
    counties = geopandas.read_file(Path(libpysal.__file__).parent / "examples/sids2/sids2.shp")
    counties["nonwhite"] = counties["NWBIR74"] / counties["BIR74"]
    # The shapefile is in longitude and latitude but does not say so.
    counties = counties.set_crs("NAD27", allow_override=True)
    return read_areas(
        counties, "queen", id="FIPSNO", observed="SID74", population="BIR74", covariates="nonwhite"
    )


def _germany() -> Areas:
    paths = {name: _germany_file(name) for name in _GERMANY_SHA256}
    index, expected, observed = np.loadtxt(paths["larynx.dat"], unpack=True)
    districts = [_points(text) for text in paths["germany.txt"].read_text().split("structure")[1:]]
    table = {
        "id": index + 1,
        "name": [district[0, 0] for district in districts],
        "observed": observed,
        "expected": expected,
        "smoking": np.round(10 * np.loadtxt(paths["covariate-linear.dat"])[:, 1], 6),
    }
    graph = paths["germany.gra"]
    areas = read_areas(pd.DataFrame(table), graph, covariates="smoking", by_position=True)
    if find_spec("geopandas") is None:
        return areas
    import geopandas

    return replace(areas, geometry=geopandas.GeoSeries([_outline(d[:, 1:]) for d in districts]))


def _points(text: str) -> np.ndarray:
    """Read the columns code, x and y from R's text for a matrix or a data frame."""
    numbers = ",".join(re.findall(r"(?:\.Data|V\d)\s*=\s*c\s*\(([^)]*)\)", text))
    return np.array(numbers.replace("NA", "nan").split(","), dtype=float).reshape(3, -1).T


def _outline(points: np.ndarray) -> Any:
    """Join rings that rows of NaN separate. A ring inside another is a hole."""
    import shapely

    rings = np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
    rings = [ring[~np.isnan(ring[:, 0])] for ring in rings]
    parts = [shapely.Polygon(ring).buffer(0) for ring in rings if len(ring) >= 3]
    return reduce(shapely.symmetric_difference, parts)


def _germany_file(name: str) -> Path:
    """Find a source file under PMCHECK_DATA or in the cache, or else download it."""
    checksum = _GERMANY_SHA256[name]
    if folder := os.environ.get("PMCHECK_DATA"):
        for path in (Path(folder, "germany_larynx", name), Path(folder, name)):
            if not path.is_file():
                continue
            if hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
                raise PmcheckError(
                    f"{path} is not the original file: its checksum differs. Replace it with "
                    f"{_GERMANY_URL}{name}."
                )
            return path
    import pooch

    cache = Path(os.environ.get("PMCHECK_CACHE") or pooch.os_cache("pmcheck"), "germany_larynx")
    try:
        return Path(pooch.retrieve(_GERMANY_URL + name, f"sha256:{checksum}", name, cache))
    except (OSError, ValueError) as error:
        cause = "it came with the wrong checksum" if "SHA256" in str(error) else error
        raise PmcheckError(
            f"Could not download {name} to {cache}: {cause}. To work offline, put "
            f"{', '.join(_GERMANY_SHA256)} from {_GERMANY_URL} in a folder germany_larynx, and "
            "set the environment variable PMCHECK_DATA to the folder above it."
        ) from error
