"""Random streams from one seed."""

import secrets

import numpy as np

from dafilter._support.arguments import Seed, as_count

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
}


def whole_seed(seed: Seed) -> int:
    """A seed that can be written down, drawn afresh if there is none."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return as_count(seed, "seed", least=0)


def stream(seed: int, use: str, *parts: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAMS[use], *parts)))
