"""Refuse at once what cannot fit, instead of being killed half-way."""

import os
from pathlib import Path

LAPACK_INT_MAX = 2**31 - 1
_ALWAYS_FITS = 1 << 26


def require_order(n: int, name: str) -> None:
    """Raise if a matrix with n rows is past LAPACK's integers."""
    if n > LAPACK_INT_MAX:
        raise ValueError(
            f"{name} has {n:,} rows, but LAPACK's 32-bit integers stop at {LAPACK_INT_MAX:,}. "
            "Split the problem into independent blocks, or work on a subset of the data."
        )


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Raise MemoryError if `size` more bytes are not to be had."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise MemoryError(
            f"{purpose} needs {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB of memory is "
            f"available. {remedy}"
        )


def available_memory(root: Path = Path("/")) -> float:
    """The bytes that this process can still get: the least that any limit on it leaves."""
    fields = _fields(root / "proc/meminfo")
    if "MemAvailable" in fields:
        free = 1024.0 * (fields["MemAvailable"] + fields.get("SwapFree", 0))
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        free = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    else:
        free = float("inf")

    # Containers and batch jobs are limited by their control group, or by one above it.
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers not in _CGROUP_FILES:
            continue
        mount, limit_file, anonymous = _CGROUP_FILES[controllers]
        group = Path(path.lstrip("/"))
        for folder in (root / mount / part for part in (group, *group.parents)):
            if (limit := _read(folder / limit_file).strip()).isdigit():
                free = min(free, int(limit) - _fields(folder / "memory.stat").get(anonymous, 0))
    return free


_CGROUP_FILES = {
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows}
