import os

import pytest

from pmcheck.numerics import jit, limits

V1 = "4:memory:/job\n3:cpu,cpuacct:/job\n2:cpuset:/\n0::/"
PERIOD = {"cpu,cpuacct/job/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        (None, {}, 16, None),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 16, None),
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "4096"}, 2, 4096),
        ("0::/", {"cpu.max": "10000 100000"}, 1, None),
        ("0::/", {"cpu.max": "6400000 100000"}, 16, None),
        # The tightest limit holds, though it is that of a group above.
        ("0::/a/b", {"a/cpu.max": "300 100", "a/b/cpu.max": "500 100", "a/memory.max": "9"}, 3, 9),
        ("0::/a", {"b/cpu.max": "100 100"}, 16, None),
        (V1, PERIOD | {"cpu,cpuacct/job/cpu.cfs_quota_us": "400000"}, 4, None),
        (V1, PERIOD | {"cpu,cpuacct/job/cpu.cfs_quota_us": "-1"}, 16, None),
        (V1, {"memory/job/memory.limit_in_bytes": "9223372036854771712"}, 16, None),
        # A container has its own group at the top of the mount, and is told the host's path.
        (V1, {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3, None),
        (V1, {"memory/memory.limit_in_bytes": "8192"}, 16, 8192),
    ],
)
def test_the_limits_of_a_container(tmp_path, monkeypatch, membership, files, cores, memory):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    if membership:
        texts["proc/self/cgroup"] = membership
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert (jit.cores(), limits.memory_limit()) == (cores, memory)
