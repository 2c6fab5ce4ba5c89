"""Write analysed tiles straight into copies of the members' files."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._geometry.grid import Field
from dafilter._offline.contents import checksum_of
from dafilter._offline.model_files import as_plainly_stored, forget_checksum, opened_to_write
from dafilter._offline.readable import Readable
from dafilter._offline.tiling import Tile
from dafilter._storage.archive import make_durable, unwritable_as


def copy_of(source: Path, copy: Path) -> None:
    """Of a file, or of a Zarr store that holds no analysed field."""
    with unwritable_as(copy):
        copy.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, copy, dirs_exist_ok=True)
        else:
            shutil.copyfile(source, copy)


def patch(
    copies: Mapping[Path, Path], own: Readable, field: Field, tile: Tile, values: Any
) -> None:
    """One member's part of a tile. The forecast is read from the original, so this can be repeated."""
    region = tile.region(field)
    stored = as_plainly_stored(
        field.name, values, own.fills, lambda: own.as_stored(region, np.empty_like(values))
    )
    with unwritable_as(copies[own.path]):
        own.extents.write(copies[own.path], region, stored)


def finished_patching(copy: Path, group: str | None, stale: Sequence[str]) -> list[str]:
    """`stale` are the fields whose stored checksums no longer hold. Returns the copy's own."""
    if stale:
        with unwritable_as(copy), opened_to_write(copy, group) as file:
            for name in stale:
                forget_checksum(file[name])
    for path in (copy, *copy.rglob("*")):
        if path.is_file():
            make_durable(path)
    return [checksum_of(copy)]
