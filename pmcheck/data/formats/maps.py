"""Map files, which GDAL reads: shapefiles, GeoPackage, GeoJSON, TopoJSON and FlatGeobuf."""

from pathlib import PurePosixPath

from pmcheck.data.formats.files import File, check_rows, import_extra, reading, zip_members
from pmcheck.data.formats.table import Request, Table, choose_sheet, from_frame
from pmcheck.errors import PmcheckError

MAP_SUFFIXES = (".shp", ".dbf", ".gpkg", ".geojson", ".topojson", ".json", ".fgb", ".zip")


def is_map(file: File) -> bool:
    """Tell a map by its name."""
    return file.suffix in MAP_SUFFIXES


def read_map(file: File, request: Request) -> Table:
    """Read the named layer, or the only one that has outlines."""
    geopandas = import_extra("geopandas", "geo", f"Reading {file}")
    pyogrio = import_extra("pyogrio", "geo", f"Reading {file}")
    if file.suffix == ".shp":
        _require_parts(file, file.path.name, [path.name for path in file.path.parent.iterdir()])
    with reading(file, "a map"):
        path = str(file.path)
        if file.suffix == ".zip":
            path = _within_zip(file, request.sheet)
        layers = dict(pyogrio.list_layers(path).tolist())
        likely = [name for name, kind in layers.items() if kind] or list(layers)
        options = {"layer": choose_sheet(file, request.sheet, list(layers), likely)}
        if request.encoding and file.suffix in (".shp", ".dbf", ".zip"):
            options["encoding"] = request.encoding
        check_rows(file, pyogrio.read_info(path, **options)["features"], request.most)
        return from_frame(geopandas.read_file(path, **options), file)


def _within_zip(file: File, layer: str | None) -> str:
    """Give GDAL's path to the shapefile in an archive, in whichever folder it lies."""
    # macOS adds a hidden twin of each file that it packs.
    members = [name for name in zip_members(file) if not PurePosixPath(name).name.startswith("._")]
    shapefiles = [name for name in members if name.lower().endswith(".shp")]
    if not shapefiles:
        return str(file.path)
    titles = [PurePosixPath(name).stem for name in shapefiles]
    chosen = shapefiles[titles.index(choose_sheet(file, layer, titles, titles))]
    _require_parts(file, chosen, members)
    return f"/vsizip/{file.path.resolve().as_posix()}/{chosen}"


def _require_parts(file: File, shapefile: str, beside: list[str]) -> None:
    stem = shapefile[: -len(".shp")]
    present = {name[len(stem) :].lower() for name in beside if name.startswith(stem)}
    if absent := sorted({".dbf", ".shx"} - present):
        raise PmcheckError(
            f"{file} lacks its {' and '.join(absent)}. A shapefile is several files with one "
            "name: put them all in the same folder."
        )
