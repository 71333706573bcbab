"""Refusing work that cannot fit in memory, before the operating system kills the process."""

from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_ALWAYS_AVAILABLE_BYTES = 2**26


def available_memory() -> int:
    """Return the machine's free bytes, or fewer if a container or a batch queue sets a limit."""
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in _group_limits())])


def _group_limits() -> list[int]:
    try:
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controllers, name in (line.split(":", 2) for line in groups):
        root, file = (_CGROUPS, "memory.max")
        if controllers:
            root, file = (_CGROUPS / controllers, "memory.limit_in_bytes")
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                limits.append(int((root / folder / file).read_text()))
            except (OSError, ValueError):  # no such file, or "max"
                continue
    return limits


def in_words(size: float) -> str:
    """Format a number of bytes in MB, GB or TB."""
    for unit, scale in ("TB", 1e12), ("GB", 1e9):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{max(size, 0) / 1e6:.0f} MB"


def require_memory(size: float, what: str, count: float, things: str, advice: str = "") -> None:
    """Raise MemoryError unless `size` bytes are free.

    The message says how many `things` would fit, taking `size` to be proportional to their `count`.
    """
    if size > _ALWAYS_AVAILABLE_BYTES and size > (free := available_memory()):
        raise MemoryError(
            f"{what} needs about {in_words(size)} of memory, but {in_words(free)} is free; "
            f"about {max(int(count * free / size), 0):,} {things} would fit.{advice}"
        )
