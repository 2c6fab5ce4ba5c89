"""A cache of compiled code that is damaged or cannot be written costs only time."""

import errno
import os
import shutil

import numba
import numpy as np
import pytest

from dafilter._numerics import compiled
from dafilter._numerics.constants_in import Constants


def halved(x):
    return x / 2


@pytest.fixture(params=["quick", "plain"])
def cache(request, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if request.param == "plain":
        monkeypatch.setattr(compiled, "_dispatcher", None)
    return tmp_path


def was_loaded(argument=3.0):
    """A new dispatcher knows only what is on disk, like one in a new process."""
    function = compiled.jit(halved)
    assert function(argument) == 1.5
    return bool(function.stats.cache_hits)


def with_flipped_code(content):
    place = content.index(b"\x7fELF" if b"\x7fELF" in content else b"\x80") + 80
    return content[:place] + bytes([content[place] ^ 0xFF]) + content[place + 1 :]


DAMAGES = [
    lambda content: b"",
    lambda content: content[: len(content) // 2],
    lambda content: np.random.default_rng(0).bytes(len(content)),
    with_flipped_code,
]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_written_anew(cache, pattern):
    assert not was_loaded()
    (path,) = cache.rglob(pattern)
    for damage in DAMAGES:
        path.write_bytes(damage(path.read_bytes()))
        assert not was_loaded()
        assert was_loaded()


def test_after_a_failed_write_the_code_for_other_types_is_not_taken(cache, monkeypatch):
    replace = os.replace

    def without_room_for_code(source, target):
        if target.endswith(".nbc"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    was_loaded(3)
    next(cache.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", without_room_for_code)
        assert not was_loaded(3.0)
    assert not was_loaded(3.0)
    assert was_loaded(3.0)


def test_a_folder_that_becomes_unusable_costs_only_time(cache):
    function = compiled.jit(halved)
    shutil.rmtree(function.stats.cache_path)
    with open(function.stats.cache_path, "w"):
        assert function(3.0) == 1.5


def test_a_users_own_cached_helper_is_guarded_too(cache):
    numba.njit(halved, cache=True)(3.0)
    next(cache.rglob("*.nbc")).write_bytes(b"")
    helper = numba.njit(halved, cache=True)
    Constants(lambda x: helper(x))
    assert helper(3.0) == 1.5
    unguarded = numba.njit(halved, cache=True)
    assert unguarded(3.0) == 1.5
    assert unguarded.stats.cache_hits
