"""Several renames that take effect together or not at all, even across a kill."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from dafilter._storage.archive import replacing


def move_all(moves: Sequence[tuple[Path, Path]], log: Path) -> None:
    """Rename each source to its target. If this stops half-way, `undo_unfinished` must follow."""
    planned = [
        [os.path.relpath(source, log.parent), os.path.relpath(target, log.parent), stamp_of(source)]
        for source, target in moves
    ]
    with replacing(log) as draft:
        draft.write_text(json.dumps(planned))
    for source, target in moves:
        target.parent.mkdir(parents=True, exist_ok=True)
        source.rename(target)
    log.unlink()


def undo_unfinished(log: Path) -> None:
    """Put back what has been moved, unless all has. It may itself be stopped and repeated."""
    if not log.exists():
        return
    planned = json.loads(log.read_text())
    last_source = log.parent / planned[-1][0]
    if not last_source.exists():  # every move was made
        log.unlink()
        return
    for source_name, target_name, stamp in reversed(planned):
        source = Path(os.path.normpath(log.parent / source_name))
        target = Path(os.path.normpath(log.parent / target_name))
        # What a user has put there since is not what was moved, and stays.
        if not os.path.lexists(source) and os.path.lexists(target) and stamp_of(target) == stamp:
            source.parent.mkdir(parents=True, exist_ok=True)
            target.rename(source)
    log.unlink()


def stamp_of(path: Path) -> list[int]:
    """It changes when a file, or any file in a folder, is written or replaced. A rename keeps it."""
    paths = path.rglob("*") if path.is_dir() else [path]
    files = [entry.lstat() for entry in paths if not entry.is_dir()]
    return [sum(file.st_size for file in files), sum(file.st_mtime_ns for file in files)]
