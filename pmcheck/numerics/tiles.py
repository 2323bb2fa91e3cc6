"""Turn arrays that arrive some draws at a time into arrays read some units at a time."""

import shutil
import tempfile
from threading import Lock
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pmcheck.errors import PmcheckError

MEMORY_BYTES = 128 * 2**20


class Tiles:
    """Named (draws, units) arrays, kept in a temporary file when they would crowd memory.

    An array with one row stands for every draw, and is kept once.
    """

    def __init__(self, draws: int, blocks: list[slice]) -> None:
        self._draws, self._blocks = draws, blocks
        self._constant: dict[Any, NDArray] = {}
        self._varying: dict[Any, list[Any]] = {}
        self._file: IO[bytes] | None = None
        self._lock = Lock()

    def write(self, rows: slice, arrays: dict[Any, NDArray]) -> None:
        """Store the draws ``rows`` of each array."""
        if not (self._constant or self._varying):
            self._allocate(rows, arrays)
        for name, places in self._varying.items():
            for block, place in zip(self._blocks, places, strict=True):
                tile = arrays[name][:, block]
                if self._file is None:
                    place[rows] = tile
                else:
                    self._file.seek(place + 8 * rows.start * tile.shape[1])
                    self._file.write(np.ascontiguousarray(tile, dtype=float).data)

    def _allocate(self, rows: slice, arrays: dict[Any, NDArray]) -> None:
        if rows.stop - rows.start > 1:
            self._constant = {name: array for name, array in arrays.items() if len(array) == 1}
        names = [name for name in arrays if name not in self._constant]
        column = 8 * self._draws
        each = column * self._blocks[-1].stop
        if each * len(names) > MEMORY_BYTES:
            folder = tempfile.gettempdir()
            if each * len(names) > shutil.disk_usage(folder).free:
                raise PmcheckError(
                    f"This needs {each * len(names) / 1e9:.1f} GB of scratch space, more than "
                    f"{folder} has free. Set TMPDIR to a larger disk, or thin the posterior."
                )
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (see close)
        for index, name in enumerate(names):
            self._varying[name] = [
                index * each + column * block.start
                if self._file
                else np.empty((self._draws, block.stop - block.start))
                for block in self._blocks
            ]

    def read(self, index: int) -> dict[Any, NDArray]:
        """Give one block of every array, as (units, draws) or (units, 1)."""
        block = self._blocks[index]
        result = {name: array[:, block].T for name, array in self._constant.items()}
        for name, places in self._varying.items():
            tile = places[index]
            if self._file is not None:
                with self._lock:
                    self._file.seek(tile)
                    raw = self._file.read(8 * self._draws * (block.stop - block.start))
                tile = np.frombuffer(raw).reshape(self._draws, -1)
            result[name] = np.array(tile.T, order="C")
        return result

    def close(self) -> None:
        """Delete the temporary file, if there is one."""
        if self._file is not None:
            self._file.close()
