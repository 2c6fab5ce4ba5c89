"""An output folder that is either whole or not there."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from dafilter._offline.record import NAME
from dafilter._support.errors import DafilterError, StorageError


@contextlib.contextmanager
def new_folder(folder: Path, inputs: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Yields a draft, which takes the folder's place only once it is whole."""
    folder = folder.expanduser().resolve()
    draft, old, lock = (
        folder.with_name(f"{folder.name}.{end}") for end in ("partial", "replaced", "lock")
    )
    if held := [p for p in inputs if {folder, draft, old} & set(p.resolve().parents)]:
        raise StorageError(
            f"{folder} holds {held[0].name}, and inputs are never touched. Choose another."
        )
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        if not (folder / NAME).is_file():
            raise StorageError(
                f"{folder} is not an analysis, so it is left alone. Choose another output."
            )
        if not overwrite:
            raise StorageError(
                f"{folder} exists already. Choose another output, or use --overwrite."
            )
    try:
        with filelock.FileLock(lock, timeout=0):
            try:
                for leftover in (draft, old):
                    shutil.rmtree(leftover, ignore_errors=True)
                draft.mkdir()
                yield draft
                if folder.exists():
                    folder.rename(old)
                draft.rename(folder)
                shutil.rmtree(old, ignore_errors=True)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
                lock.unlink(missing_ok=True)
    except filelock.Timeout:
        raise StorageError(f"Another analysis is writing {folder}. Wait for it.") from None
    except OSError as error:
        if isinstance(error, DafilterError):
            raise
        raise StorageError(
            f"Cannot write {folder}: {error.strerror}. Check the free space."
        ) from error
