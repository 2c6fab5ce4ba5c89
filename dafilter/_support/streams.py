"""Random streams from one seed."""

import secrets

import numpy as np

from dafilter._support.arguments import Array, Indices, Seed, as_count

# Each use of randomness has its own stream, so that one seed can serve them all.
STREAMS = {
    "model": 1,
    "analysis": 2,
    "truth": 3,
    "observations": 4,
    "prior": 5,
    "start": 6,
    "parameters": 7,
    "forcing": 8,
    "calibration": 9,
    "leads": 10,
    "readings": 11,
}
_KEYS_AT_ONCE = 2000


def whole_seed(seed: Seed) -> int:
    """A seed that can be written down, drawn afresh if there is none."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return as_count(seed, "seed", least=0)


def stream(seed: int, use: str, *parts: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAMS[use], *parts)))


def normals_for(keys: Indices, count: int, rng: np.random.Generator) -> Array:
    """(keys, count) standard normals. A key's do not depend on which others are drawn with it.

    They are read at the key's place in a SplitMix64 stream (Steele and others 2014). A key that comes
    again gets new ones.
    """
    from scipy.special import ndtri  # slow to import

    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), np.intp)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    starts = keys * count + (repeats << 44)
    offset = np.uint64(rng.integers(2**63))
    normals = np.empty((len(keys), count))
    for first in range(0, len(keys), _KEYS_AT_ONCE):  # so that the working copies stay small
        rows = slice(first, first + _KEYS_AT_ONCE)
        places = np.add.outer(starts[rows], np.arange(count)).astype(np.uint64)
        bits = places * np.uint64(0x9E3779B97F4A7C15) + offset
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        normals[rows] = ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
    return normals
