"""Refuse at once what cannot fit, instead of being killed half-way."""

import math
import os
import re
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
    """The bytes that this process can still get, swap included: the least that any limit leaves."""
    fields = _fields(root / "proc/meminfo")
    if "MemAvailable" in fields:
        memory = 1024.0 * fields["MemAvailable"]
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        memory = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    else:
        memory = math.inf
    swap = 1024.0 * fields.get("SwapFree", 0)

    # Containers and batch jobs are limited by their control group, or by one above it. A group
    # can drop its cache of files, but not its anonymous or shared memory (such as /dev/shm).
    version_1 = _groups(root, "memory")
    version_2 = _groups(root, "")
    for group in version_2:
        used = _number(group / "memory.swap.current", 0)
        swap = min(swap, max(_number(group / "memory.swap.max") - used, 0))

    def reachable_swap(swappiness: Path) -> float:
        """At a swappiness of 0, a group that meets its limit is killed and not swapped out."""
        return swap if _number(swappiness) else 0

    rooms = [memory + swap]
    for group in version_1:
        held = _held(group, "total_rss", "total_shmem")
        spare = reachable_swap(group / "memory.swappiness")
        rooms.append(_number(group / "memory.limit_in_bytes") - held + spare)
        swapped = _held(group, "total_swap")
        rooms.append(_number(group / "memory.memsw.limit_in_bytes") - held - swapped)
    for group in version_2:
        spare = reachable_swap(root / "proc/sys/vm/swappiness")
        rooms.append(_number(group / "memory.max") - _held(group, "anon", "shmem") + spare)
    # `ulimit -v`, which clusters set, counts all that the process has mapped.
    if limit := re.search(r"address space\s+(\d+)", _read(root / "proc/self/limits")):
        mapped = re.search(r"VmSize:\s+(\d+)", _read(root / "proc/self/status"))
        rooms.append(int(limit[1]) - 1024 * int(mapped[1] if mapped else 0))
    return max(min(rooms), 0)


def _groups(root: Path, controller: str) -> list[Path]:
    """Return the folders of this process's control group and of those above it."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            return [root / "sys/fs/cgroup" / controller / part for part in (group, *group.parents)]
    return []


def _held(group: Path, *kinds: str) -> int:
    fields = _fields(group / "memory.stat")
    return sum(fields.get(kind, 0) for kind in kinds)


def _number(path: Path, default: float = math.inf) -> float:
    """Return the number in a file, or `default` if the file is missing or says "max"."""
    text = _read(path).strip()
    return int(text) if text.isdigit() else default


def _fields(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows}


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
