"""Nested dictionaries of arrays and plain data as NumPy archives, without pickle."""

import io
import json
import os
import re
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from dafilter._storage.schema import FORMAT, require_known_format
from dafilter._support.errors import DafilterError, StorageError
from dafilter._support.ownership import is_archive as is_archive

Tree = dict[str, Any]
_DRAFT = re.compile(r"\.(.+)\.\d+\.draft")


def dump(tree: Tree, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise StorageError(f"Cannot store {value!r:.60}. Use numbers or NumPy arrays.")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    text = json.dumps({"dafilter_format": FORMAT, **tree}, default=set_aside)
    np.savez(file, tree=np.frombuffer(text.encode(), np.uint8), **arrays)


def dumps(tree: Tree) -> bytes:
    buffer = io.BytesIO()
    dump(tree, buffer)
    return buffer.getvalue()


def load(file: Path | IO[bytes], source: object) -> Tree:
    try:
        with open(file, "rb") if isinstance(file, Path) else file as stream:
            archive = np.lib.npyio.NpzFile(stream, allow_pickle=False)  # type: ignore[arg-type]
            tree: Tree = json.loads(
                archive["tree"].tobytes(),
                object_hook=lambda node: archive[node["$array"]] if "$array" in node else node,
            )
    except FileNotFoundError:
        raise StorageError(f"{source} does not exist. Check the path.") from None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise StorageError(
            f"{source} is damaged, or is not a dafilter checkpoint ({error}). Restore a copy."
        ) from error
    require_known_format(tree.pop("dafilter_format", None), source)
    return tree


def save(tree: Tree, path: Path, *, durable: bool = True) -> None:
    with replacing(path, durable=durable) as draft, open(draft, "wb") as file:
        dump(tree, file)


@contextmanager
def replacing(path: Path, folder: Path | None = None, *, durable: bool = True) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` only once it is whole and on disk.

    Readers of the old file keep it, and a crash leaves either the old file or the new. Unless
    it is `durable`, a power cut may still lose it. A symbolic link stays, and leads to the new file.
    """
    path = behind_link(path)
    if path.exists() and not path.is_file():
        raise StorageError(f"{path} is no ordinary file, so it is left alone. Name another.")
    # Workers on two hosts may have one process number, and do the same task if one was cut off.
    draft = (folder or path.parent) / f".{path.name}.{secrets.randbelow(10**9)}.draft"
    try:
        yield draft
        if durable:
            _sync(draft, os.O_RDWR)
        os.replace(draft, path)
        if durable and os.name == "posix":
            _sync(path.parent, os.O_RDONLY)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        if isinstance(error, DafilterError):
            raise
        raise _unwritable(path, error) from error
    finally:
        draft.unlink(missing_ok=True)


def drafted_name(path: Path) -> str:
    """The name of the file of which this is a draft, or an empty one."""
    match = _DRAFT.fullmatch(path.name)
    return match[1] if match else ""


def behind_link(path: Path) -> Path:
    return path.resolve() if path.is_symlink() else path


def make_durable(path: Path) -> None:
    with unwritable_as(path):
        _sync(path, os.O_RDWR)


@contextmanager
def unwritable_as(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        if isinstance(error, DafilterError):
            raise
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: Exception) -> StorageError:
    cause = getattr(error, "strerror", None) or error
    return StorageError(f"Cannot write {path}: {cause}. Check the free space and the permissions.")


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
