"""Refuse at once what cannot fit in memory or on disk."""

import shutil
from pathlib import Path

from dafilter._support.errors import InputError

_WORKING_COPIES = 8  # of the ensemble, alive at once during a cycle
_SURELY_FITS = 2e8  # bytes
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    import psutil

    # A container or a batch job may be allowed less than the machine has.
    limits = [Path(file).read_text().strip() for file in _LIMIT_FILES if Path(file).is_file()]
    return float(
        min([psutil.virtual_memory().available, *(int(x) for x in limits if x.isdecimal())])
    )


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > _SURELY_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{purpose} needs about {_size(needed)} of memory, but {_size(free)} is free. {remedy}."
        )


def require_room_for_ensemble(members: int, size: int) -> None:
    purpose = f"An ensemble of {members:,} members with {size:,} components"
    require_memory(8.0 * _WORKING_COPIES * members * size, purpose, "Use fewer of either")


def require_disk(needed: float, folder: Path, remedy: str) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Writing the result needs about {_size(needed)} of disk, but {_size(free)} is free. "
            f"{remedy}."
        )


def _size(count: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if (scaled := count / 1e6) < 1000:
            return f"{scaled:.3g} {unit}"
        count /= 1000
    return f"{count / 1e6:.3g} PB"
