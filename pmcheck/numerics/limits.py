"""The limits that a container, or any other control group of Linux, sets on this process."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")
_NO_LIMIT = 2**60  # version 1 writes a number near 2**63 where there is no limit on memory


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _folders(controller: str) -> Iterator[Path]:
    """List the folders of this process's group and of the groups above it, whose limits all hold.

    A container sees its own group at the top of the mount, though its path may be the host's.
    Folders that do not exist are harmless.
    """
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree, and names no controllers. Version 1 has a tree for each set.
        if controllers and controller not in controllers.split(","):
            continue
        path = PurePosixPath(group.lstrip("/"))
        for mount in {controllers, controller} if controllers else {""}:
            for folder in [path, *path.parents]:
                yield ROOT / "sys/fs/cgroup" / mount / folder


def _numbers(*paths: Path) -> list[int]:
    """Read the positive whole numbers in some files. No limit is written "max" or -1."""
    words = " ".join(map(_text, paths)).split()
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def cpu_limit() -> float | None:
    """Give the cores' worth of time that the process may take, or None if there is no limit."""
    shares = []
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            numbers = _numbers(*(folder / name for name in names))
            if len(numbers) == 2:
                quota, period = numbers
                shares.append(quota / period)
    return min(shares, default=None)


def memory_limit() -> int | None:
    """Give the bytes that the process's group may take, or None if there is no limit."""
    caps = []
    for folder in _folders("memory"):
        caps += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    return min((cap for cap in caps if cap < _NO_LIMIT), default=None)
