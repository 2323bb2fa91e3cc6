"""Saves each finished refit, so that an interrupted run can go on.

A checkpoint is a folder of JSON files: ``manifest.json`` and one ``unit-<k>.json`` a finished
unit. Each file is written under a temporary name and then renamed, so it is whole or absent.
"""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pmcheck.errors import PmcheckError, name_some
from pmcheck.graph.draws import Draws, take_draws
from pmcheck.graph.model import ModelGraph
from pmcheck.graph.program import Program, constant_value

FORMAT_VERSION = 2
_MANIFEST = "manifest.json"


def digest(values: ArrayLike) -> str:
    """Give a fingerprint of some numbers that is the same on every machine."""
    return hashlib.sha256(np.ascontiguousarray(values, dtype="<f8").tobytes()).hexdigest()


def _densities(graph: ModelGraph, points: Draws) -> dict[str, list[float]]:
    """Give each factor's log density at some points. Graphs have no stable text; this is stable."""
    values = Program([density.sum() for density in graph.log_densities.values()], points)(points)
    return {
        factor.name: value.tolist()
        for factor, value in zip(graph.log_densities, values, strict=True)
    }


def _bounds(graph: ModelGraph, points: Draws) -> dict[str, list[float]]:
    """Give a number that changes with each variable's bounds, which its density omits."""
    found = {}
    for rv, transform in graph.constraints.items():
        if transform:
            unbounded = transform.forward(graph.values[rv], *graph.dists[rv].owner.inputs)
            found[f"the bounds of {rv.name}"] = Program([unbounded.sum()], points)(points)[
                0
            ].tolist()
    return found


class Checkpoint:
    """A folder of finished refits of one model, with one set of data and settings.

    ``seed`` is the run's root seed: the one given or, failing that, the one stored.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        graph: ModelGraph,
        reference: Draws,
        settings: dict[str, Any],
        seed: int,
        seeded: bool,
    ) -> None:
        self._folder, self.seed = Path(path), seed
        data = {o.name: digest(constant_value(o.data)) for o in graph.observed}
        try:
            if (self._folder / _MANIFEST).exists():
                stored = self._read(self._folder / _MANIFEST)
                self._compare(
                    stored,
                    graph,
                    reference,
                    data,
                    settings | ({"random_seed": seed} if seeded else {}),
                )
                self.seed = stored["settings"]["random_seed"]
                return
            if self._folder.is_file() or any(p.suffix != ".part" for p in self._folder.glob("*")):
                self._refuse("is not an empty folder, and is not a checkpoint")
            self._folder.mkdir(parents=True, exist_ok=True)
            points = take_draws(reference, [0, -1])
            manifest = {
                "format_version": FORMAT_VERSION,
                "settings": settings | {"random_seed": seed},
                "data": data,
                "points": {value.name: array.tolist() for value, array in points.items()},
                "log_densities": _densities(graph, points),
                "bounds": _bounds(graph, points),
            }
            self._write(_MANIFEST, manifest)
        except OSError as error:
            self._refuse(f"cannot be used ({error.strerror})")
        except (KeyError, TypeError, AttributeError):
            self._refuse(f"has a {_MANIFEST} that pmcheck did not write")

    def _refuse(self, cause: str) -> NoReturn:
        raise PmcheckError(f"The checkpoint {self._folder} {cause}. Give checkpoint= a new folder.")

    def _compare(
        self,
        stored: dict[str, Any],
        graph: ModelGraph,
        reference: Draws,
        data: dict[str, str],
        settings: dict[str, Any],
    ) -> None:
        if stored["format_version"] > FORMAT_VERSION:
            self._refuse(f"has format version {stored['format_version']}, from a newer pmcheck")
        if stored["data"] != data:
            self._refuse("is from other data: the observed values differ")
        points = {value: np.array(stored["points"].get(value.name, [])) for value in reference}
        if len(points) != len(stored["points"]) or any(
            x.shape[1:] != reference[v].shape[1:] or not x.size for v, x in points.items()
        ):
            self._refuse(f"is from another model, with the variables {name_some(stored['points'])}")
        ours, theirs = _densities(graph, points), stored["log_densities"]
        ours = {f"the density of {name}": x for name, x in ours.items()}
        theirs = {f"the density of {name}": x for name, x in theirs.items()}
        if "bounds" in stored:  # format 1 lacks them
            ours, theirs = ours | _bounds(graph, points), theirs | stored["bounds"]
        if changed := [
            name
            for name in {**ours, **theirs}
            if not np.allclose(ours.get(name, np.nan), theirs.get(name, np.inf), 1e-9, 1e-6)
        ]:
            self._refuse(f"is from another model or other data: {name_some(changed)} changed")
        if changed := [
            key for key, value in settings.items() if stored["settings"].get(key) != value
        ]:
            self._refuse(f"was made with other settings: {name_some(changed)} must stay the same")

    def _read(self, path: Path) -> Any:
        try:
            return json.loads(path.read_text(encoding="utf-8"))
        except ValueError:
            raise PmcheckError(
                f"The checkpoint file {path} is damaged. Delete it, and call again."
            ) from None

    def _write(self, name: str, content: Any) -> None:
        temporary = self._folder / f"{uuid.uuid4().hex}.part"
        with temporary.open("w", encoding="utf-8") as file:
            json.dump(content, file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(self._folder / name)

    def load(self, units: list[int]) -> dict[int, dict[str, Any]]:
        """Give the results of those units that are finished."""
        paths = {unit: self._folder / f"unit-{unit}.json" for unit in units}
        return {unit: self._read(path) for unit, path in paths.items() if path.exists()}

    def save(self, unit: int, result: dict[str, Any]) -> None:
        """Record one unit's result."""
        self._write(f"unit-{unit}.json", result)
