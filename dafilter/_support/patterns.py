"""Find the files that a user means, by a name that may have wildcards."""

import glob
import os
from pathlib import Path


def paths_matching(name: str, folder: Path = Path()) -> list[Path]:
    """Sorted, and empty if there are none. A name is never taken for a pattern.

    `folder` is where a relative name starts, and has no wildcards. Each part of `name` stands for
    itself if there is a file or folder of that name, such as exp[1], and only otherwise is a pattern.
    """
    found = [folder]
    for part in Path(os.path.expanduser(name)).parts:
        found = [path for parent in found for path in _matching_in(parent, part)]
    return sorted(found)


def _matching_in(parent: Path, part: str) -> list[Path]:
    if os.path.lexists(parent / part):
        return [parent / part]
    # Brackets beside a star, as in run[2]_*.nc, are part of the names if any name has them.
    with_plain_brackets = part.replace("[", "[[]")
    names = glob.glob(with_plain_brackets, root_dir=parent) or glob.glob(part, root_dir=parent)
    return [parent / name for name in names]
