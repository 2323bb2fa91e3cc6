import csv
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, PmcheckWarning, read_areas
from pmcheck.data import reader
from pmcheck.data.formats import files

OPTIONS = {"name": "district", "covariates": "aff"}
CHAIN = [("a", "b"), ("b", "c")]


def saved(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def assert_is_scotland(areas, scotland):
    frame = scotland.frame
    assert areas.ids.tolist() == frame["id"].tolist()
    assert areas.names.tolist() == frame["district"].tolist()
    np.testing.assert_array_equal(areas.observed, frame["observed"])
    np.testing.assert_array_equal(areas.expected, frame["expected"])
    np.testing.assert_array_equal(areas.covariates["aff"], frame["aff"])
    np.testing.assert_array_equal(areas.adjacency.toarray(), scotland.matrix)


def with_commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


FORMS = {
    "byte-order mark": lambda s: s.text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda s: saved(s.rows, delimiter="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda s: s.text.encode("utf-16-be"),
    "old Mac line ends": lambda s: s.text.replace("\n", "\r"),
    "no last line end": lambda s: s.text.rstrip(),
    "decimal commas": lambda s: saved(with_commas(s.rows), delimiter=";"),
    "quoted decimal commas": lambda s: saved(with_commas(s.rows)),
    "declared separator": lambda s: "sep=|\n" + saved(s.rows, delimiter="|"),
    "title": lambda s: "Lip cancer, 1975-80\nObserved,all men\n\n" + s.text,
    "empty rows": lambda s: s.text.replace("\n3,", "\n\n,,,,,\n  \n3,") + ",,,,,\n\n",
    "stray spaces": lambda s: saved([[f" {cell}\xa0" for cell in row] for row in s.rows]),
    "header in capitals": lambda s: saved([[cell.upper() for cell in s.rows[0]], *s.rows[1:]]),
    "empty margins": lambda s: saved([["", *row, ""] for row in s.rows]),
    "repeated header": lambda s: saved([*s.rows[:9], s.rows[0], *s.rows[9:]]),
    "floats": lambda s: s.frame.astype({"id": float, "observed": float}).to_csv(),
    "R's write.table": lambda s: saved(
        [s.rows[0], *([row[0], *row] for row in s.rows[1:])], delimiter=" "
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(form, scotland, write):
    assert_is_scotland(read_areas(write(FORMS[form](scotland)), **OPTIONS), scotland)


@pytest.mark.parametrize(
    "last",
    [
        "Total,,536,536.03,,",
        "57,TOTAL,536,536.03,,",
        ",All,536,,,",
        "99,Scotland,536,536.0,8,",
        "99,Total for Scotland,540,540,8,",
        "Source: Clayton and Kaldor",
        "---\nCaveats\nYear",
    ],
)
def test_totals_and_notes_are_left_out_aloud(last, scotland, write):
    with pytest.warns(PmcheckWarning, match="left out.*line 58"):
        areas = read_areas(write(f"{scotland.text}{last}\n"), **OPTIONS)
    assert_is_scotland(areas, scotland)


def test_areas_with_misleading_names_are_kept(write):
    text = "id,name,observed,expected\nNA,NA,1,2\nSUM,Total Care,3,2\nALL,None,4,2\nX,null,2,2\n"
    areas = read_areas(write(text), [("NA", "SUM"), ("SUM", "ALL"), ("ALL", "X")])
    assert areas.ids.tolist() == ["NA", "SUM", "ALL", "X"]
    assert areas.names.tolist() == ["NA", "Total Care", "None", "null"]


def test_parquet_and_frames(scotland, tmp_path):
    frame = scotland.frame.assign(neighbours=list(scotland.lists.values())).set_index("id")
    frame.to_parquet(tmp_path / "t.parquet")
    before = frame.copy()
    for source in (tmp_path / "t.parquet", frame, frame.rename_axis("code")):
        assert_is_scotland(read_areas(source, **OPTIONS), scotland)
    pd.testing.assert_frame_equal(frame, before)
    assert_is_scotland(read_areas(scotland.frame.convert_dtypes(), **OPTIONS), scotland)


def test_workbooks(scotland, tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["See the next sheet"]}).to_excel(book, sheet_name="Notes")
        scotland.frame.to_excel(book, sheet_name="Men", startrow=3, startcol=1, index=False)
    assert_is_scotland(read_areas(path, **OPTIONS), scotland)
    with pd.ExcelWriter(path, mode="a") as book:
        scotland.frame.assign(observed=1).to_excel(book, sheet_name="Women")
    with pytest.raises(PmcheckError, match="'Men', 'Women' with sheet="):
        read_areas(path)
    assert read_areas(path, sheet="women").observed.sum() == 56
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(PmcheckError, match="cut off"):
        read_areas(path)


def test_code_pages(write):
    text = "id,name,observed,expected\na,{},1,2\nb,B,3,2\nc,C,4,2\n"
    with pytest.warns(PmcheckWarning, match="line 2 has 'Görlitz'"):
        assert (
            read_areas(write(text.format("Görlitz").encode("cp1252")), CHAIN).names[0] == "Görlitz"
        )
    path = write(text.format("Москва").encode("cp1251"))
    with pytest.raises(PmcheckError, match=r"line 2.*encoding="):
        read_areas(path, CHAIN)
    assert read_areas(path, CHAIN, encoding="cp1251").names[0] == "Москва"
    with pytest.raises(PmcheckError, match="not known"):
        read_areas(path, CHAIN, encoding="klingon")


def three(write, observed, expected, delimiter=","):
    rows = [("id", "observed", "expected"), *zip("abc", observed, expected, strict=True)]
    return write(saved(rows, delimiter=delimiter))


@pytest.mark.parametrize(
    ("delimiter", "observed", "expected"),
    [
        (",", "1,200", ["1,234.5", "2,000", "3"]),
        (",", "1,200", ["1234.5", "2e3", "3"]),
        (";", "1.200", ["1.234,5", "2.000", "3"]),
        (";", "1 200", ["1\u202f234,5", "2\xa0000", "3,0"]),
        (";", "1'200", ["1\u2019234.5", "2'000", "3"]),
    ],
)
def test_thousands_separators(delimiter, observed, expected, write):
    areas = read_areas(three(write, [observed, 5, 0], expected, delimiter), CHAIN)
    assert areas.observed.tolist() == [1200, 5, 0]
    assert areas.expected.tolist() == [1234.5, 2000, 3]


@pytest.mark.parametrize(("delimiter", "cell"), [(";", "1.234"), (",", "1,234"), ("\t", "1.234")])
def test_an_ambiguous_number_needs_the_decimal_mark(delimiter, cell, write):
    path = three(write, [1, 2, 3], [cell, "2", "3"], delimiter)
    with pytest.raises(PmcheckError, match=r"line 2, column 'expected'.*could be.*decimal="):
        read_areas(path, CHAIN)
    both = {read_areas(path, CHAIN, decimal=mark).expected[0] for mark in ".,"}
    assert both == {1.234, 1234}


def test_a_point_among_whole_populations_is_ambiguous(write):
    with pytest.raises(PmcheckError, match=r"could be 1\.5 or 1500"):
        read_areas(three(write, [1, 2, 3], ["1.500", "900", "20"]), CHAIN, population="expected")


def test_columns_may_be_numbered():
    frame = pd.DataFrame([["a", 2, 3.0], ["b", 3, 4.0], ["c", 0, 1.0]])
    assert read_areas(frame, CHAIN, id=0, observed=1, expected=2).observed.tolist() == [2, 3, 0]


@pytest.mark.parametrize("mark", ["", "*", "Suppressed", "NA", "[c]", ".."])
def test_suppressed_counts_are_missing_with_one_warning(mark, write):
    with pytest.warns(PmcheckWarning, match=r"2 of 3 counts.*bias.*suppressed=\(0, 9") as caught:
        areas = read_areas(three(write, [mark, 7, mark], [1, 2, 3]), CHAIN)
    assert len(caught) == 1
    np.testing.assert_array_equal(areas.observed, [np.nan, 7, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("observed", "obsreved", "Did you mean 'obsreved'"),
        ("expected", "pop", "population="),
        ("aff", "Observed ", "no column 'aff'"),
        ("aff", "observed", "several columns called 'observed'"),
        ("\n3,Caith", "\n2,Caith", "Duplicate ids.*: 2"),
        ("\n3,Caith", "\n,Caith", "blank in line 4"),
        ("Caithness,11", "Caithness,eleven", "line 4, column 'observed': 'eleven'"),
        ("Caithness,11", "Caithness,-11", r"negative.*Caithness \(3\)"),
        ("11,3.04", "11,3,04", "line 4: found 7 values"),
        ("11,3.04", '11,"3,04"', "line 4.*decimal mark"),
        ("11,3.04", "11,0", "zero expected.*Caithness"),
        ("3.04,10", "3.04,", r"'aff' is missing for Caithness \(3\).*drop_incomplete"),
        ("3.04,10", "3.04,c.10", "line 4, column 'aff'"),
        ('0,1.76,10,"18,24,30,33,45,55"\n', "0,1.", "line 57.*cut off"),
        ('45,55"\n', "4", "line 57.*never closed"),
    ],
)
def test_faults_are_placed(old, new, message, scotland, write):
    with pytest.raises(PmcheckError, match=message):
        read_areas(write(scotland.text.replace(old, new, 1)), **OPTIONS)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "is empty"),
        ("\ufeff\n,,\n", "t.csv", "is empty"),
        ("id,observed,expected\n", "t.csv", "no rows"),
        (gzip.compress(b"id,observed\n1,2\n" * 9, mtime=0)[:-9], "t.csv.gz", "compressed.*cut off"),
        (b"PAR1", "t.parquet", "cut off"),
        (b"\xd0\xcf\x11\xe0", "t.xls", "xlsx"),
    ],
    ids=range(6),
)
def test_unreadable_files(content, name, message, write):
    with pytest.raises(PmcheckError, match=message):
        read_areas(write(content, name))


def test_limits(scotland, write, monkeypatch, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(PmcheckError, match="over the limit of 1,073,741,824"):
        read_areas(tmp_path / "huge.csv")
    with pytest.raises(PmcheckError, match="over the limit of 1,000,000"):
        read_areas(write("1\n" * 1_100_000))
    monkeypatch.setattr(reader, "MAX_AREAS", 55)
    with pytest.raises(PmcheckError, match="56 rows"):
        read_areas(write(scotland.text))


@pytest.mark.parametrize(
    ("module", "name", "extra"), [("openpyxl", "t.xlsx", "excel"), ("geopandas", "t.shp", "geo")]
)
def test_a_missing_extra_gives_the_install_line(module, name, extra, write, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PmcheckError, match=rf'pip install "pmcheck\[{extra}\]"'):
        read_areas(write("x", name))
