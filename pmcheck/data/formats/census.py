"""The county adjacency files of the US Census Bureau.

A row holds a county's name and code, and then a neighbour's. The older files have tabs and no
header, and give the county only beside its first neighbour. The newer ones have bars and a header,
and may add the length of the border. Most list each county as its own neighbour.
"""

import re

from pmcheck.data.formats.delimited import split_text
from pmcheck.data.formats.links import Links
from pmcheck.errors import PmcheckError

_NAME = r'(?:"[^"\n]*"|[^\W\d][^|\t\n]*)'
_FIRST_LINK = re.compile(rf'(?m)^{_NAME}([|\t,])"?[0-9]{{4,5}}"?\1{_NAME}\1"?[0-9]{{4,5}}\b')
_COLUMNS = 4


def parse_census(text: str, source: str, suffix: str) -> Links | None:
    """Read such a file, known by a link in its first two lines. None if it is another kind."""
    first = _FIRST_LINK.search("\n".join(text.lstrip().split("\n", 2)[:2]))
    if first is None:
        return None
    grid = split_text(f"sep={first[1]}\n{text}", source, ())
    headed = first.start() > 0
    # Other edge lists have such rows too, but a header that says which columns are the ids.
    if headed and not re.search("geoid|fips", " ".join(grid.rows[0]), re.IGNORECASE):
        return None
    heads, tails, county = [], [], ""
    for row, line in zip(grid.rows[headed:], grid.lines[headed:], strict=True):
        if len(row) < _COLUMNS or not (row[1] or county):
            raise PmcheckError(
                f"{source}, line {line - 1}: expected a county's name and code and then a "
                "neighbour's, as a Census adjacency file has. It may be cut off: download it again."
            )
        county = row[1].strip() or county
        heads.append(county)
        tails.append(row[3].strip() or county)  # An island may have an empty neighbour.
    return Links(source, heads, tails, pairs=True, self_links=True)
