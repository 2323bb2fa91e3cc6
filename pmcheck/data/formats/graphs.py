"""The neighbour files of other tools: GAL, GWT, INLA graphs and GeoBUGS lists."""

import re

import numpy as np

from pmcheck.data.formats.cells import to_number
from pmcheck.data.formats.files import MAX_AREAS, MAX_ROWS, check_rows
from pmcheck.data.formats.links import Links
from pmcheck.errors import PmcheckError

Lines = list[tuple[int, list[str]]]  # The words of each line that has any, with its number.

_COUNT = re.compile(r"[0-9]{1,9}")
_CUT_OFF = "The file looks cut off: export it again."


def parse_graph(text: str, source: str, suffix: str) -> Links | None:
    """Read one of these formats, known by its suffix or its first lines. None if it is none."""
    plain = re.sub(r"(?m)(^|\s)#.*", "", text) if "#" in text else text
    if re.search(r"\b(adj|num)\s*(=|<-)", plain):
        return _parse_bugs(plain, source)
    numbered = enumerate(text.split("\n"), 1)
    lines = [(k, words) for k, line in numbered if (words := line.partition("#")[0].split())]
    kind = {".gal": "GAL", ".gwt": "GWT"}.get(suffix) or _sniff(lines, suffix)
    if kind is None:
        return None
    if not lines:
        raise PmcheckError(f"{source} holds only comments. Export it again.")
    size, key = _header(lines[0], source, kind)
    if kind == "GWT":
        links = _parse_gwt(lines[1:], source, size)
    else:
        links = _parse_records(lines[1:], source, size, kind)
    links.key = key
    links.labelling = "numbers" if kind == "INLA" else "ids" if key else "either"
    return links


def _sniff(lines: Lines, suffix: str) -> str | None:
    if not lines or not _COUNT.fullmatch(lines[0][1][0]):
        return "INLA" if suffix in (".graph", ".gra") else None
    first = lines[0][1]
    record = next((words for _, words in lines[1:] if words[1:] != ["0"]), [])
    if len(first) == 1:
        return "GAL" if len(record) == 2 else "INLA"
    if len(first) >= 4 and _COUNT.fullmatch(first[1]) and to_number(first[-1]) is None:
        return "GAL" if len(record) == 2 else "GWT"
    return None


def _header(line: tuple[int, list[str]], source: str, kind: str) -> tuple[int, str | None]:
    """Read either the number of areas alone, or a flag, that number, a map and its id column."""
    number, words = line
    size = words[0] if len(words) == 1 else words[1]
    is_link = len(words) == 3 and to_number(words[2]) is not None
    if not _COUNT.fullmatch(size) or is_link or not _COUNT.fullmatch(words[0]):
        raise PmcheckError(
            f"{source}, line {number}: a {kind} file starts with its number of areas, as in '56', "
            f"but this has {' '.join(words)[:60]!r}. Restore the header, or delete lines above it."
        )
    if not 0 < int(size) <= MAX_AREAS:
        raise PmcheckError(
            f"{source}, line {number}: the header gives {int(size):,} areas, outside the limit of "
            f"1 to {MAX_AREAS:,}. Correct it."
        )
    key = words[-1].strip('"') if len(words) >= 4 else "unknown"
    return int(size), None if key.lower() == "unknown" else key


def _parse_records(lines: Lines, source: str, size: int, kind: str) -> Links:
    """Read records of an area, its number of neighbours and those neighbours."""
    words = [(number, word.strip('"')) for number, line in lines for word in line]
    nodes, heads, tails, at = [], [], [], 0
    while at < len(words):
        number, node = words[at]
        count = words[at + 1][1] if at + 1 < len(words) else "0"
        where = f"{source}, line {number}"
        if not _COUNT.fullmatch(count):
            raise PmcheckError(
                f"{where}: expected an area and its number of neighbours, as a {kind} file has, "
                f"but found {node[:40]!r} and {count[:40]!r}. Correct the line."
            )
        start, at = at + 2, at + 2 + int(count)
        if at > len(words):
            raise PmcheckError(f"{where}: the neighbours of area {node} are incomplete. {_CUT_OFF}")
        if at < len(words) and words[at][0] == words[at - 1][0]:
            raise PmcheckError(
                f"{where}: area {node} should have {count} neighbours, but another number "
                "follow. Correct the count or the list."
            )
        nodes.append(node)
        heads += [node] * int(count)
        tails += [word for _, word in words[start:at]]
    if len(nodes) != size:
        remedy = _CUT_OFF if len(nodes) < size else "Correct the header."
        raise PmcheckError(f"{source} announces {size} areas but lists {len(nodes)}. {remedy}")
    if kind == "INLA" and not all(map(_COUNT.fullmatch, nodes)):
        stray = next(node for node in nodes if not _COUNT.fullmatch(node))
        raise PmcheckError(f"{source}: an INLA graph numbers its areas. Correct {stray[:40]!r}.")
    return Links(source, heads, tails, nodes=nodes)


def _parse_gwt(lines: Lines, source: str, size: int) -> Links:
    heads, tails, weights = [], [], []
    for number, words in lines:
        weight = to_number(words[2].replace(",", ".")) if len(words) == 3 else None
        if weight is None:
            remedy = _CUT_OFF if number == lines[-1][0] else "Correct the line."
            raise PmcheckError(
                f"{source}, line {number}: expected two ids and a weight, as a GWT file has, but "
                f"found {' '.join(words)[:60]!r}. {remedy}"
            )
        # libpysal writes an island as its own neighbour, with no weight.
        if words[0] != words[1] or weight != 0:
            heads.append(words[0].strip('"'))
            tails.append(words[1].strip('"'))
            weights.append(weight)
    if not lines:
        raise PmcheckError(f"{source} has a header but no links. {_CUT_OFF}")
    return Links(source, heads, tails, weights, size=size)


def _parse_bugs(text: str, source: str) -> Links:
    num, adj = (_whole(_vector(text, name, source), name, source) for name in ("num", "adj"))
    weights = _vector(text, "weights", source) if re.search(r"\bweights\s*(=|<-)", text) else None
    if num.sum() != len(adj) or (weights is not None and len(weights) != len(adj)):
        raise PmcheckError(
            f"{source}: num adds up to {num.sum()}, but adj has {len(adj)} entries"
            + ("" if weights is None else f" and weights has {len(weights)}")
            + ". They must agree: export the lists again."
        )
    nodes = np.arange(1, len(num) + 1)
    heads = np.repeat(nodes, num).tolist()
    return Links(source, heads, adj.tolist(), weights, nodes.tolist(), labelling="numbers")


def _vector(text: str, name: str, source: str) -> np.ndarray:
    """Read `name = c(...)`, with the 3L and 1:3 that R writes."""
    found = re.findall(rf"\b{name}\s*(?:=|<-)\s*c\s*\(([^()]*)\)", text)
    if len(found) != 1:
        raise PmcheckError(
            f"{source} must have one complete '{name} = c(...)', as GeoBUGS lists do, but has "
            f"{len(found)}. {'Keep one.' if found else _CUT_OFF}"
        )
    values: list[float] = []
    for word in found[0].replace(",", " ").split():
        span = re.fullmatch(r"([0-9]{1,6}):([0-9]{1,6})", word)
        value = to_number(word.removesuffix("L"))
        if span:
            values += range(int(span[1]), int(span[2]) + 1)
            check_rows(source, len(values), MAX_ROWS)
        elif value is None:
            raise PmcheckError(f"{source}: {word[:40]!r} in {name} is not a number. Correct it.")
        else:
            values.append(value)
    return np.array(values, dtype=float)


def _whole(values: np.ndarray, name: str, source: str) -> np.ndarray:
    bad = (values != np.floor(values)) | (values < 0) | (values > MAX_AREAS)
    if bad.any():
        raise PmcheckError(
            f"{source}: {name} has {values[bad][0]:g}, but must hold whole numbers from 0 to "
            f"{MAX_AREAS:,}. Correct it."
        )
    return values.astype(np.int64)
