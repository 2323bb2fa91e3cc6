"""Random tables as an agency might publish them, each with the truth that it was made from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

NESTINGS = ["none", "none", "state", "nation", "regions", "regions+state", "three levels"]
PLACES = ["before", "after", "top", "bottom", "shuffled"]
CLUES = ["none", "codes", "level", "parent"]
STRATA = ["none", "none", "plain", "persons", "age bands"]
HIDING = ["none", "none", "<10", "1-4", "*", "blank"]


@dataclass
class Published:
    table: pd.DataFrame
    options: dict
    cases: pd.Series  # The true count of each real area, by id.
    people: pd.Series
    layout: dict


def publish(seed):
    rng = np.random.default_rng(seed)
    layout = {
        "nesting": rng.choice(NESTINGS),
        "place": rng.choice(PLACES),
        "clue": rng.choice(CLUES),
        "strata": rng.choice(STRATA),
        "hiding": rng.choice(HIDING),
        "areas": rng.choice([6, 9, 15, 30, 80]),
        "step": rng.choice([1, 1, 1, 100]),
        "city": rng.random() < 0.3,
    }
    strata = [("", "")]
    if layout["strata"] != "none":
        strata = [(sex, age) for sex in ("kvinnor", "män") for age in ("0-39", "40-64", "65+")]
    people, cases = _numbers(rng, layout, len(strata))
    nodes = _arrange(rng, layout, _tree(rng, layout))

    rows = []
    for node in nodes:
        n, y = people[node["members"]].sum(axis=0), cases[node["members"]].sum(axis=0)
        if node["level"] == "nation":
            n, y = n * 37 + 1200, y * 35 + 11
        for sex, age, parts in _levels(strata, layout["strata"]):
            numbers = {"fall": _cell(y[parts].sum(), layout["hiding"]), "folk": n[parts].sum()}
            rows.append({**node, "kön": sex, "ålder": age, **numbers})
    columns = [
        "kod",
        "fall",
        "folk",
        *{"level": ["level"], "parent": ["parent"]}.get(layout["clue"], []),
    ]
    options = {"id": "kod", "observed": "fall", "population": "folk"}
    if layout["strata"] != "none":
        columns += ["kön", "ålder"]
        options["by"] = ["kön", "ålder"] if rng.random() < 0.7 else ["ålder"]
    if layout["hiding"] == "*":
        options["suppressed"] = (0, 9)
    areas = {node["kod"]: node["members"][0] for node in nodes if node["level"] == "area"}
    truth = (pd.Series(x.sum(axis=1)[list(areas.values())], list(areas)) for x in (cases, people))
    return Published(pd.DataFrame(rows)[columns], options, *truth, layout)


def _numbers(rng, layout, strata):
    size = layout["areas"]
    sizes = rng.lognormal(9.5, rng.choice([0.2, 0.8, 1.3]), size)
    if layout["city"]:
        sizes[rng.integers(size)] = sizes.sum() * rng.uniform(0.5, 3)
    people = sizes[:, None] * rng.dirichlet(np.full(strata, 20), size)
    people = np.ceil(people / layout["step"]).astype(int) * layout["step"]
    rates = rng.choice([3e-4, 2e-3, 1e-2]) * rng.lognormal(0, 0.5, strata)
    return people, rng.poisson(people * rates * rng.lognormal(0, 0.2, (size, 1)))


def _tree(rng, layout):
    """Give the top nodes, each a dict with its areas' positions and its children."""
    members = list(range(layout["areas"]))
    depth = {"regions": 1, "regions+state": 1, "three levels": 2}.get(layout["nesting"], 0)
    opaque = iter(rng.choice(np.arange(1000, 9999), 300, replace=False))

    def node(level, members, code, parent):
        code = code.ljust(8, "0") if layout["clue"] == "codes" else f"Q{next(opaque)}"
        return {"kod": code, "level": level, "members": members, "parent": parent, "below": []}

    def divide(members, depth, stem, parent):
        if not depth:
            return [node("area", [k], f"{stem}{2 * k + 1:03}", parent) for k in members]
        count = min(len(members), rng.integers(2, 2 + max(1, int(len(members) ** 0.5) - 1)))
        # Each part has two areas or more, where there are enough.
        spare = rng.multinomial(max(0, len(members) - 2 * count), rng.dirichlet(np.ones(count)))
        cuts = np.cumsum(spare + (2 if len(members) >= 2 * count else 1))[:-1]
        nodes = []
        for k, part in enumerate(np.split(np.array(members), cuts), 1):
            nodes.append(node(f"region{depth}", part.tolist(), f"{stem}{k}", parent))
            nodes[-1]["below"] = divide(part.tolist(), depth - 1, f"{stem}{k}", nodes[-1]["kod"])
        return nodes

    state = node("state", members, "47", "")
    state["below"] = divide(members, depth, "47", state["kod"])
    if layout["nesting"] in ("none", "regions"):
        return state["below"]
    return [node("nation", members, "", ""), state] if layout["nesting"] == "nation" else [state]


def _arrange(rng, layout, top):
    def walk(nodes):
        for node in nodes:
            below = list(walk(node["below"]))
            yield from [*below, node] if layout["place"] == "after" else [node, *below]

    nodes = list(walk(top))
    if layout["place"] == "shuffled":
        return [nodes[k] for k in rng.permutation(len(nodes))]
    if layout["place"] in ("top", "bottom"):
        order = ["nation", "state", "region2", "region1", "area"]
        sign = 1 if layout["place"] == "top" else -1
        nodes.sort(key=lambda node: sign * order.index(node["level"]))
    return nodes


def _levels(strata, kind):
    """Give each published sex and age, with the strata that it covers."""
    sexes = {sex: {sex} for sex, _ in strata}
    ages = {age: {age} for _, age in strata}
    if kind in ("persons", "age bands"):
        sexes["samtliga"] = set(sexes)
    if kind == "age bands":
        ages |= {"0-64": {"0-39", "40-64"}, "alla": set(ages)}
    for sex in sexes:
        for age in ages:
            yield sex, age, [s in sexes[sex] and a in ages[age] for s, a in strata]


def _cell(count, hiding):
    if hiding == "1-4":
        return "1-4" if 1 <= count <= 4 else str(count)
    if hiding == "none" or count >= 10:
        return str(count)
    return "" if hiding == "blank" else hiding
