"""Refuse at once what cannot fit in memory or on disk."""

import ctypes
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from dafilter._support.errors import InputError

_WORKING_COPIES = 8  # of the ensemble, alive at once during a cycle
_SURELY_FITS = 2e8  # bytes
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_memory() -> float:
    import psutil

    free = psutil.virtual_memory().available
    return float(min([free, *_room_in_cgroups(), *_room_under_ulimit()]))


def _room_under_ulimit() -> Iterator[int]:
    """A shell or a batch job may cap the address space of this one process, or its data."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD have these
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - taken, 0)


def _room_in_cgroups() -> Iterator[int]:
    """A container or a batch job may be allowed less, by its own group or by any above it."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, own = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS  # version 1, or 2
        for group in (
            root / part for part in (Path(own.lstrip("/")), *Path(own.lstrip("/")).parents)
        ):
            limit = _text(
                group / ("memory.limit_in_bytes" if controllers else "memory.max")
            ).strip()
            # Cached files count as used too, but give way.
            used = re.search(
                r"^(?:anon|total_rss) (\d+)", _text(group / "memory.stat"), re.MULTILINE
            )
            if limit.isdecimal():
                yield max(int(limit) - (int(used[1]) if used else 0), 0)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > _SURELY_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{purpose} needs about {show_size(needed)} of memory, but {show_size(free)} is free. "
            f"{remedy}."
        )


def require_room_for_ensemble(members: int, size: int) -> None:
    purpose = f"An ensemble of {members:,} members with {size:,} components"
    require_memory(8.0 * _WORKING_COPIES * members * size, purpose, "Use fewer of either")


def require_disk(needed: float, folder: Path, remedy: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Writing the result needs about {show_size(needed)} of disk, but {show_size(free)} is "
            f"free. {remedy}."
        )


def show_size(count: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if (scaled := count / 1e6) < 1000:
            return f"{scaled:.3g} {unit}"
        count /= 1000
    return f"{count / 1e6:.3g} PB"


def release_freed_memory() -> None:
    """The GNU C library keeps freed arrays of up to 32 MB, and cannot use them for a larger one."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)
