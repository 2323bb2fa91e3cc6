"""The store of compiled code, and the keys under which densities are kept."""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

from pmcheck.sampling import cache
from pmcheck.sampling.template import Template


@pytest.fixture
def fresh_process(tmp_path, monkeypatch):
    """Gives a function that asks for x + amount with nothing in memory, and says if it compiled."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "cache")

    def ask(amount):
        monkeypatch.setattr(cache, "_LOADED", {})
        written = []

        def write():
            written.append(amount)
            return lambda x: x + amount

        callback = cache.compile_once(f"add {amount}", write, numba.int64(numba.int64))
        assert ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(callback.address)(10) == 10 + amount
        return bool(written)

    return ask


def test_code_is_compiled_once_for_each_key_and_version(fresh_process, monkeypatch):
    assert [fresh_process(amount) for amount in (1, 2, 1, 2)] == [True, True, False, False]
    monkeypatch.setattr(numba, "__version__", "99.0")
    assert [fresh_process(1), fresh_process(1)] == [True, False]


@pytest.mark.parametrize("damage", [lambda code: b"", lambda code: code[:-9] + b"\0" * 9])
def test_a_damaged_file_is_replaced(fresh_process, damage):
    fresh_process(1)
    (path,) = cache.folder().iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [fresh_process(1), fresh_process(1)] == [True, False]


def test_a_folder_that_cannot_be_written_costs_only_time(fresh_process):
    cache.folder().touch()  # unlike permissions, a file in its place stops root too
    assert [fresh_process(1), fresh_process(1)] == [True, True]


def test_the_folder_does_not_grow_without_end(fresh_process, monkeypatch):
    monkeypatch.setattr(cache, "MAX_FILES", 2)
    assert fresh_process(1) and fresh_process(2)
    for path in cache.folder().iterdir():
        os.utime(path, (0, 0))  # a file system's clock is too coarse to order these calls
    assert [fresh_process(amount) for amount in (1, 3, 1)] == [False, True, False]
    assert len(list(cache.folder().iterdir())) == 2


def test_racing_writers_leave_a_whole_file(tmp_path):
    versions = [bytes([k]) * 200_000 for k in range(4)]

    def write_and_read(turn):
        cache._write(tmp_path / "entry", versions[turn % 4])
        return cache._read(tmp_path / "entry")

    with ThreadPoolExecutor(4) as pool:
        assert all(code in versions for code in pool.map(write_and_read, range(80)))
    assert [path.name for path in tmp_path.iterdir()] == ["entry"]


def template(function, n=5, switches=None):
    x = pt.vector(shape=(n,))
    return Template(function(x, np.arange(3.0, n + 3)).sum(), [x], switches or {}, any_size=True)


def test_keys_tell_structures_apart_and_ignore_data():
    structures = [
        lambda x, y: x * y,
        lambda x, y: x / y,
        lambda x, y: y / x,
        lambda x, y: x**2,
        lambda x, y: x**-2,
        lambda x, y: x**3.5,
        lambda x, y: x[1:],
        lambda x, y: x[:1],
        lambda x, y: x * y + y,
        lambda x, y: x * y + y[::-1],
        lambda x, y: (x[:, None] * y).max(axis=0),
        lambda x, y: (x[:, None] * y).max(axis=1),
    ]
    keys = [template(structure).key for structure in structures]
    assert None not in keys and len(set(keys)) == len(structures)
    assert keys == [template(structure, n=9).key for structure in structures]
    assert template(lambda x, y: x * pt.gammaln(y + 7)).key == keys[0]


def test_a_switch_is_an_argument_even_when_it_is_one():
    switch = pytensor.shared(1.0)
    found = template(lambda x, y: x * (2 * switch), switches={switch: np.ones(1)})
    assert [x.item() for x in found.arguments({switch: np.array([4.0])})] == [8]


def test_an_operation_of_the_users_own_is_never_cached():
    class Own(Op):
        __props__ = ()

        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    assert template(lambda x, y: Own()(x)).key is None
