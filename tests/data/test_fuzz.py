"""Damaged files are either read or refused with our own error. PMCHECK_FUZZ sets how many."""

import os
import random
import re
from contextlib import suppress

import pandas as pd
import pytest

from pmcheck import PmcheckError, expected_counts

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::pmcheck.errors.PmcheckWarning"
)

TABLE = pd.DataFrame({"id": [1, 2, 3, 4], "observed": 1, "expected": 1.0})
SAMPLES = {
    "table.csv": 'id,name,observed,expected,x,kind,neighbours\n1,Ayr,3,1.5,2,a,"2,3"\n'
    '2,Bute,<5,2.25,7,b,1\n3,Coll,0,0.5,1,a,"1,4"\n4,Drum,12,9,3,b,3\nTotal,,15,13,,,\n',
    "people.csv": "Titel\nid;observed;n\n1;3;1.500\n2;4;2.250,5\n3;0;500\n4;1;9\n5;1;8\n6;2;7\n",
    "strata.csv": "id,age,y,n\n1,0,1,100\n1,65,5,50\n2,0,3,300\n2,65,1,10\n",
    "long.csv": "id,sex,y,n\na,f,<5,117\na,m,12 p,250\na,t,14,367\nb,f,*,301\nb,m,-,109\n"
    "b,t,3,410\nz,f,5,418\nz,m,12,359\nz,t,17,777\n",
    "cases.cas": "1 3 2020 m\n2 4 2020 f\n",
    "census.txt": '"A, X"\t0001\t"B, X"\t0002\n\t\t"C, X"\t0003\n"C, X"\t0003\t"D, X"\t0004\n',
    "edges.csv": "from,to,weight\n1,2,1\n1,3,1\n3,4,1\n",
    "bare.txt": "1 2\n1 3\n3 4\n",
    "lists.csv": "id,neighbours\n1,2 3\n2,1\n3,1 4\n4,3\n",
    "matrix.csv": ",1,2,3,4\n1,0,1,1,0\n2,1,0,0,0\n3,1,0,0,1\n4,0,0,1,0\n",
    "map.gal": "0 4 map id\n1 2\n2 3\n2 1\n1\n3 2\n1 4\n4 1\n3\n",
    "map.gwt": "0 4 map id\n1 2 1\n2 1 1\n3 4 1.0\n4 3 1.0\n",
    "map.graph": "4\n0 2 1 2\n1 1 0\n2 2 0 3\n3 1 2\n",
    "bugs.txt": "list(num = c(2, 1, 2, 1),\nadj = c(2:3, 1, 1, 4, 3), weights = c(1,1,1,1,1,1))",
}
PIECES = [
    *(bytes([byte]) for byte in b'\0\t\n\r "#(),-.019:;<=|\x81\xe9\xff'),
    *b"-1 1e308 1e999 1e-320 nan NA Total id sep=; 1,234 0.5 c( 1:99999 \xff\xfe".split(),
    *(text.encode() for text in ("", "", "\u00b2", "\u0663", "\u2028", "9" * 30, "9" * 5000)),
]


def damaged(text, rng):
    parts = re.findall(rb"\w+|\W", text.encode())
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        start = rng.randrange(len(parts) + 1)
        stop = start + rng.choice([0, 1, 1, 1, 4, 12, 999])
        parts[start:stop] = rng.choice([[rng.choice(PIECES)]] * 3 + [parts[start:stop] * 2])
    return b"".join(parts)


@pytest.mark.parametrize("name", SAMPLES)
def test_only_our_errors(name, write, read_quietly):
    read = {
        "table.csv": lambda path: read_quietly(path, covariates=["x", "kind"]),
        "people.csv": lambda path: read_quietly(path, population="n", drop_incomplete=True),
        "strata.csv": lambda p: expected_counts(p, id="id", cases="y", population="n", by="age"),
        "long.csv": lambda p: read_quietly(
            p, observed="y", population="n", by="sex", suppressed=(0, 9)
        ),
        "cases.cas": lambda path: read_quietly(path, by="covariate1"),
    }.get(name, lambda path: read_quietly(TABLE, path))
    write("1 2020 100 m\n2 2020 230 f\n", "cases.pop")
    read(write(SAMPLES[name], name))
    rng = random.Random(name)
    for _ in range(int(os.environ.get("PMCHECK_FUZZ", 100))):
        content = damaged(SAMPLES[name], rng)
        try:
            with suppress(PmcheckError):
                read(write(content, name))
        except Exception as error:
            error.add_note(f"The file held {content[:600]!r}")
            raise
