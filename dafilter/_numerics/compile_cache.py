"""Numba's cache of compiled code, made such that damage or a full disk costs only time.

Numba trusts its files: an empty one raises, and a changed byte of machine code may crash the process
or change a result. Here each file ends with a checksum, which Numba's own reader ignores. A file that
fails it counts as missing, so the function is compiled and the file is written anew.
"""

# ruff: noqa: SLF001

import contextlib
import functools
import hashlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dafilter._numerics.numba_internals import warn_of_change

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def enable_cache(dispatcher: Any) -> None:
    """Keep a compiled function on disk, if there is a folder that can be written."""
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher.enable_caching()
    guard_cache(dispatcher)


def guard_cache(dispatcher: Any) -> None:
    """Check the files of a function, if it has a cache."""
    if dispatcher.stats.cache_path is None:
        return
    try:
        cache = dispatcher._cache
        checked = _checked_files_class()
        if not isinstance(cache._cache_file, checked):
            stamp = cache._cache_file._source_stamp
            cache._cache_file = checked(cache.cache_path, cache._impl.filename_base, stamp)
            # Saving first makes sure of the folder, which raises if that has gone or is read-only.
            cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
    except (ImportError, AttributeError, TypeError):
        warn_of_change("its cache", "Damage to the files of compiled code will go unnoticed.")


@functools.cache
def _checked_files_class() -> type:
    from numba.core.caching import IndexDataCacheFile

    for hook in ("load", "save", "flush", "_load_index", "_load_data", "_open_for_write"):
        getattr(IndexDataCacheFile, hook)  # a renamed one would never be called, so raise

    class CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
        """Numba holds its compiler's lock while it calls these."""

        _key: Any = None  # of the entry in hand

        def load(self, key: Any) -> Any:
            self._key = key
            return super().load(key)

        def save(self, key: Any, data: Any) -> None:
            self._key = key
            super().save(key, data)

        def flush(self) -> None:
            with contextlib.suppress(OSError):
                super().flush()

        def _load_index(self) -> Any:
            if not self._is_sound(self._index_path):
                return {}
            return super()._load_index()

        def _load_data(self, name: str) -> Any:
            if not self._is_sound(self._data_path(name)):
                return None
            return super()._load_data(name)

        @contextlib.contextmanager
        def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
            buffer = io.BytesIO()
            yield buffer
            content = buffer.getvalue()
            with super()._open_for_write(path) as file:
                file.write(content + self._checksum(path, content))

        def _is_sound(self, path: str) -> bool:
            try:
                stored = Path(path).read_bytes()
            except OSError:
                return False
            content = stored[:-_CHECKSUM_BYTES]
            return stored[-_CHECKSUM_BYTES:] == self._checksum(path, content)

        def _checksum(self, path: str, content: bytes) -> bytes:
            """It covers what the file is for, too. Numba writes the index before the code, so after
            a failed write the index may point to sound code for other types or an older source.
            """
            purpose = [Path(path).name, self._version, self._source_stamp]
            if path != self._index_path:
                purpose.append(self._key)
            return hashlib.sha256(repr(purpose).encode() + content).digest()

    return CheckedFiles
