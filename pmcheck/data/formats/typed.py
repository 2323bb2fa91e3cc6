"""Tables that store their columns' names and types: Parquet, Stata, SPSS and SAS."""

from importlib.util import find_spec

import pandas as pd

from pmcheck.data.formats.files import File, check_rows, import_extra, reading
from pmcheck.data.formats.table import Request, Table, from_frame

PARQUET_SUFFIXES = (".parquet", ".pq", ".geoparquet")


def is_parquet(file: File) -> bool:
    """Tell a Parquet file by its name."""
    return file.suffix in PARQUET_SUFFIXES


def read_parquet(file: File, request: Request) -> Table:
    """Read Parquet, with its outlines if it has any and geopandas is installed."""
    from pyarrow import parquet

    with reading(file, "Parquet"):
        metadata = parquet.read_metadata(file.path)
        check_rows(file, metadata.num_rows, request.most)
        library = pd
        if b"geo" in (metadata.metadata or {}) and find_spec("geopandas"):
            library = import_extra("geopandas", "geo", f"Reading {file}")
        return from_frame(library.read_parquet(file.path), file)


def is_stata(file: File) -> bool:
    """Tell a Stata file by its name or its first bytes."""
    return file.suffix == ".dta" or file.start.startswith(b"<stata_dta>")


def read_stata(file: File, request: Request) -> Table:
    """Read a Stata table. Labelled values are given as their labels."""
    with reading(file, "a Stata table"):
        return from_frame(pd.read_stata(file.path), file)


def is_spss(file: File) -> bool:
    """Tell an SPSS file by its name or its first bytes."""
    return file.suffix in (".sav", ".zsav") or file.start.startswith((b"$FL2", b"$FL3"))


def read_spss(file: File, request: Request) -> Table:
    """Read an SPSS table. Labelled values are given as their labels."""
    pyreadstat = import_extra("pyreadstat", "stats", f"Reading the SPSS file {file}")
    with reading(file, "an SPSS table"):
        frame, _ = pyreadstat.read_sav(
            str(file.path), apply_value_formats=True, encoding=request.encoding
        )
    return from_frame(frame, file)


def is_sas(file: File) -> bool:
    """Tell a SAS table or transport file by its name or its first bytes."""
    return file.suffix in (".sas7bdat", ".xpt") or file.start.startswith(b"HEADER RECORD*")


def read_sas(file: File, request: Request) -> Table:
    """Read a SAS table or transport file."""
    # pandas reads only the older transport files, and gives their zeros as 5e-79.
    pyreadstat = import_extra("pyreadstat", "stats", f"Reading the SAS file {file}")
    read = pyreadstat.read_sas7bdat if file.suffix == ".sas7bdat" else pyreadstat.read_xport
    with reading(file, "a SAS table"):
        frame, _ = read(str(file.path), encoding=request.encoding)
    return from_frame(frame, file)
