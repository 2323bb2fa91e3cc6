import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, read_areas
from pmcheck.data import reader
from pmcheck.data.formats import files

CHAIN = [(47001, 47003), (47003, 47005)]
FRAME = pd.DataFrame({"id": [47001, 47003, 47005], "observed": [14, 0, 8], "n": [430, 910, 290]})
TEXT = FRAME.to_csv(index=False)


def assert_reads(path, neighbours=CHAIN, **options):
    areas = read_areas(path, neighbours, **{"population": "n"} | options)
    assert areas.ids.tolist() == FRAME["id"].tolist()
    assert areas.observed.tolist() == FRAME["observed"].tolist()
    assert areas.population.tolist() == FRAME["n"].tolist()
    assert areas.adjacency.sum(axis=1).tolist() == [1, 2, 1]


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_compressed_files(packer, suffix, write, monkeypatch):
    edges = write(packer.compress(b"from,to\n47001,47003\n47003,47005\n"), f"e.csv.{suffix}")
    assert_reads(write(packer.compress(TEXT.encode()), f"t.csv.{suffix}"), edges)
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(PmcheckError, match="over the limit"):
        read_areas(write(packer.compress(b"1,2\n" * 1000), f"t.{suffix}"))


@pytest.mark.parametrize(
    ("name", "module", "save"),
    [
        ("t.dta", "pandas", lambda _, path: FRAME.to_stata(path, write_index=False)),
        (
            "t.ods",
            "odf",
            lambda _, path: FRAME.to_excel(path, index=False, startrow=2, engine="odf"),
        ),
        ("t.sav", "pyreadstat", lambda library, path: library.write_sav(FRAME, str(path))),
        ("t.xpt", "pyreadstat", lambda library, path: library.write_xport(FRAME, str(path))),
    ],
)
def test_other_programs(name, module, save, tmp_path):
    path = tmp_path / name
    save(pytest.importorskip(module), path)
    assert_reads(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(PmcheckError, match="cannot be read as"):
        read_areas(path)


def test_old_excel_and_text_that_is_named_like_it(write):
    pytest.importorskip("xlrd")
    assert_reads(write(TEXT.replace(",", "\t"), "export.xls"))

    def record(code, data):
        return np.array([code, len(data)], "<u2").tobytes() + data

    # The simplest worksheet of the old format: a start, a record for each text cell, and an end.
    cells = [
        record(4, np.array([r, c], "<u2").tobytes() + bytes([0, 0, 0, len(text)]) + text.encode())
        for r, line in enumerate(TEXT.splitlines())
        for c, text in enumerate(line.split(","))
    ]
    book = [record(9, b"\2\0\x10\0"), record(0x42, b"\xe4\4"), *cells, record(10, b"")]
    assert_reads(write(b"".join(book), "book.xls"))


def test_maps_in_a_zipped_folder_and_as_topojson(tmp_path, write):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(3)]
    geopandas.GeoDataFrame(FRAME, geometry=boxes, crs=27700).to_file(tmp_path / "m.shp")
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        for part in ("m.shp", "m.shx", "m.dbf"):
            archive.write(tmp_path / part, f"my maps/2020/{part}")
            archive.writestr(f"__MACOSX/my maps/2020/._{part}", "x")
    assert_reads(tmp_path / "m.zip", None)
    arcs = [[[k, 0], [k + 1, 0], [k + 1, 1], [k, 1], [k, 0]] for k in range(3)]
    shapes = [{"type": "Polygon", "arcs": [[k]], "id": str(i)} for k, i in enumerate(FRAME["id"])]
    objects = {"areas": {"type": "GeometryCollection", "geometries": shapes}}
    text = str({"type": "Topology", "arcs": arcs, "objects": objects}).replace("'", '"')
    assert_reads(FRAME, write(text, "m.topojson"))
    assert_reads(FRAME, write(gzip.compress(text.encode()), "m.topojson.gz"))


def test_satscan(write):
    cases = write("47001 9 2020/1/5\n47005 8 2020/3/1\n47001 5 2020/7/9\n", "x.cas")
    with pytest.raises(PmcheckError, match=r"no header.*no x\.pop.*population="):
        read_areas(cases)
    other = write("47001 2020 430\n47003 2020 910\n47005 2020 290\n", "people.pop")
    with pytest.warns(PmcheckWarning, match="no header"):
        assert_reads(cases, population=other)
    write("47001 2019 420\n47001 2021 440\n47003 2019 910\n47005 2019 290\n", "x.pop")
    with pytest.warns(PmcheckWarning, match="mean over its 2 times"):
        assert_reads(cases, population=None)
    write("47001 2020 430\n47003 2020 910\n", "x.pop")
    with pytest.raises(PmcheckError, match="no population: 47005"):
        read_areas(cases)


def test_satscan_strata(write):
    write("a 1990 100 m\na 1990 310 f\nb 1990 200 m\nb 1990 130 f\n", "x.pop")
    cases = write("a 3 m\nb 3 m\nb 44 f\n", "x.cas")
    with pytest.warns(PmcheckWarning, match="no header"):
        areas = read_areas(cases, [("a", "b")], by="covariate1")
    np.testing.assert_allclose(areas.expected, [2 + 31, 4 + 13])


LINKS = [(1, 1), (1, 3), (3, 1), (3, 3), (3, 5), (5, 3), (5, 5), (5, 7), (7, 5), (7, 7)]


def census_new(length):
    lines = ["County Name|County GEOID|Neighbor Name|Neighbor GEOID" + "|Length" * length]
    links = [(a, b) for a, b in LINKS if a != b or not length]
    lines += [f"C{a}, TN|4700{a}|C{b}, TN|4700{b}" + f"|{a + b}.5" * length for a, b in links]
    return "\n".join(lines)


def census_old():
    firsts = {a: b for a, b in reversed(LINKS)}
    heads = (f'"C{a}, TN"\t4700{a}' if firsts[a] == b else "\t" for a, b in LINKS)
    return "\n".join(
        f'{head}\t"C{b}, TN"\t4700{b}' for head, (_, b) in zip(heads, LINKS, strict=True)
    )


@pytest.mark.parametrize("text", [census_new(False), census_new(True), census_old()], ids=range(3))
def test_census_adjacency(text, write):
    with pytest.warns(PmcheckWarning, match="covers more.*1 area: 47007"):
        assert_reads(FRAME, write(text, "adjacency.txt"))


@pytest.mark.parametrize("cell", ["14*", "14 §", "14 p", "14 [note 2]", "14(a)", "14²", "†14"])
def test_footnote_marks(cell, write):
    with pytest.warns(PmcheckWarning, match="without its footnote marks: .*14.* in line 2"):
        assert_reads(write(TEXT.replace(",14,", f",{cell},")))


@pytest.mark.parametrize("cell", ["14 k", "14 mil", "1O", "14 or so", "14 (12)", "14%"])
def test_what_may_change_a_number_is_no_footnote(cell, write):
    with pytest.raises(PmcheckError, match=r"line 2.*is not a number"):
        read_areas(write(TEXT.replace(",14,", f",{cell},")), population="n")


def test_a_last_column_that_every_row_lacks_or_that_has_no_name(write):
    with pytest.warns(PmcheckWarning, match="'flag', was taken to be absent"):
        assert_reads(write(TEXT.replace(",n\n", ",n,flag\n")))
    with pytest.raises(PmcheckError, match="line 2: found 3 values"):
        read_areas(write(TEXT.replace(",n\n", ",flag,n\n")), population="n")
    padded = TEXT.replace("\n", ",\n")
    assert_reads(write(padded.replace("910,", "910,u")))
    with pytest.raises(PmcheckError, match="line 3: found 4 values"):
        read_areas(write(padded.replace("910,", "1,910")), population="n")


@pytest.mark.parametrize(
    "notes", ["Notes:\nOne part, and another.\nThe end.", "Source: a survey, 2020", "---\na,b,c,d"]
)
def test_notes_that_hold_the_separator(notes, write):
    with pytest.warns(PmcheckWarning, match="left out the notes from line 5"):
        assert_reads(write(TEXT + notes))


def test_a_row_of_marks_is_not_a_note(write):
    text = "id,observed,n\na,4,100\nb,5,310\nIsle of the Yews,*,*\n"
    with pytest.warns(PmcheckWarning):
        assert len(read_areas(write(text), population="n")) == 3


@pytest.mark.parametrize("first", ["47001,14,430", "Ash,14,430", "Ash,<5,430"])
def test_a_first_row_of_data_is_not_a_header(first, write):
    id, observed, population = first.split(",")
    path = write(f"{first}\n{id}1,0,910\n{id}2,8,290\n{id}3,9,390\n")
    for options in ({}, {"id": id, "observed": observed, "population": population}):
        with pytest.raises(PmcheckError, match="has no header: line 1"):
            read_areas(path, **options)


@pytest.mark.parametrize("header", ["area,2019,2020", "0,1,2"])
def test_years_and_counting_numbers_are_headings(header, write):
    id, observed, population = header.split(",")
    path = write(TEXT.replace("id,observed,n", header))
    assert_reads(path, id=id, observed=observed, population=population)


def test_the_limit_counts_the_rows_below_the_header(write, monkeypatch):
    monkeypatch.setattr(reader, "MAX_AREAS", 1000)
    rows = "".join(f'{k},"two\nlines",1,1\n' for k in range(1300))
    with pytest.raises(PmcheckError, match="has 1,300 rows, over the limit of 1,000"):
        read_areas(write(f"A title\n\nid,name,observed,expected\n{rows}"))
