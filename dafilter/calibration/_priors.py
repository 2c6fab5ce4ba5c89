"""A calibration's prior, on a scale where each parameter is about normal and has no bounds.

Members on that scale are called latent. A prior is a row of blocks, which are independent.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from dafilter._geometry.space import Space
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._support.settings import describe

_FARTHEST = 8.0  # latent, beyond which a quantile rounds to its limit
_NOT_NORMAL = 1e-3  # the chance that a normal sample's marginals are taken for something else


class Block(NamedTuple):
    """Scores are about `mean` + white noise @ `root`. That is None if too little is known of them."""

    mean: Array
    root: Array | None
    values: Callable[[Array], Array]  # from latent
    lower: Array
    upper: Array
    description: Any
    sample: Array | None = None  # latent, if the prior was given as members


class Prior:
    """The prior of a `Problem`, on a latent scale where it is about normal and has no bounds.

    A `Method` works on that scale alone, so it never leaves the parameters' range.

    Args:
        blocks: its independent parts, which `calibrate` makes from what the user gives.
        names: of the parameters, or None.
        space: their positions, or None.

    Attributes:
        size: the number of parameters, d.
        mean: (d,), on the latent scale.
        root: (r, d): latent members are about `mean + white @ root`, for standard normal `white`.
            None if the prior was given as too few members to tell.
        lower, upper: (d,), the parameters' range, in their own units.
    """

    def __init__(
        self, blocks: Sequence[Block], names: Sequence[str] | None, space: Space | None = None
    ) -> None:
        self._blocks = blocks
        self.names = names
        self.space = space
        self.mean: Array = np.concatenate([block.mean for block in blocks])
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self.size = len(self.mean)
        self.root: Array | None = None
        if all(block.root is not None for block in blocks):
            self.root = linalg.block_diag(*[block.root for block in blocks])

    def draw(self, members: int, rng: np.random.Generator) -> Array:
        """(members, d), on the latent scale. They cover the prior evenly, as do the first few."""
        parts = []
        for block in self._blocks:
            if block.sample is not None and members <= len(block.sample):
                parts.append(block.sample[:members])
            elif block.root is not None:
                parts.append(block.mean + even_normals(members, len(block.root), rng) @ block.root)
            else:
                raise InputError(
                    f"The prior has {sample_size(self._blocks)} members, too few to draw {members} "
                    "from. Give a larger one, or leave out `members`."
                )
        return np.hstack(parts)

    def values(self, latent: Array) -> Array:
        """Latent members (n, d) in the parameters' own units, as the simulator gets them."""
        edges = np.cumsum([len(block.mean) for block in self._blocks])[:-1]
        parts = zip(self._blocks, np.hsplit(latent, edges), strict=True)
        return np.hstack([block.values(part) for block, part in parts])

    def from_white(self, white: Array) -> Array:
        """Latent members (n, d), from points (n, r) that are standard normal. It needs a `root`."""
        assert self.root is not None
        return self.mean + white @ self.root

    def to_white(self, latent: Array) -> Array:
        """The inverse of `from_white`."""
        assert self.root is not None
        return np.linalg.lstsq(self.root.T, (latent - self.mean).T)[0].T.astype(float)


def sample_size(blocks: Sequence[Block]) -> int | None:
    """How many members the prior was given as, if it was."""
    return min((len(block.sample) for block in blocks if block.sample is not None), default=None)


def even_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    if size > count / 4:  # Sobol points would be correlated
        return rng.standard_normal((count, size))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = stats.qmc.Sobol(size, rng=rng).random(count)
    return special.ndtri(points.clip(1e-9, 1 - 1e-9))


def of_distributions(priors: Mapping[str, Any]) -> Block:
    for name, prior in priors.items():
        if not all(hasattr(prior, method) for method in ("ppf", "isf", "support", "pdf", "dist")):
            raise InputError(
                f"The prior of {name} must be a continuous distribution of scipy.stats, such as "
                f"stats.uniform(0, 1), not {prior!r:.40}."
            )
        if np.ndim(prior.ppf(0.5)) or not prior.ppf(0.25) < prior.ppf(0.75):
            raise InputError(f"The prior of {name} must be of one number, with a positive scale.")
    lower, upper = np.array([prior.support() for prior in priors.values()], float).T

    def values(latent: Array) -> Array:
        tails = special.ndtr(-abs(latent).clip(max=_FARTHEST))  # the near tail keeps its digits
        columns = [
            np.where(z < 0, prior.ppf(tail), prior.isf(tail))
            for prior, z, tail in zip(priors.values(), latent.T, tails.T, strict=True)
        ]
        return np.column_stack(columns).clip(np.nextafter(lower, upper), np.nextafter(upper, lower))

    size = len(priors)
    return Block(np.zeros(size), np.eye(size), values, lower, upper, describe(priors))


def of_normal(mean: Array, root: Array, is_log: bool, lower: Array, upper: Array) -> Block:
    def values(latent: Array) -> Array:
        return (np.exp(latent) if is_log else latent).clip(lower, upper)

    floor = np.maximum(lower, 0.0) if is_log else lower
    return Block(mean, root, values, floor, upper, describe([mean, root.round(9), is_log]))


def of_members(members: Array, transform: Transform, lower: Array, upper: Array) -> Block:
    """A marginal that is plainly not normal is taken by its ranks, and so keeps its range."""
    if len(outside := transform.outside(members)):
        raise InputError(
            f"Member {outside[0, 0]} of the prior is out of range in parameter {outside[0, 1]}, which "
            "is log-transformed. Give positive members."
        )
    latent, n = transform.forward(members), len(members)
    quantiles = special.ndtri((np.arange(n) + 0.5) / n)
    tables = {k: np.sort(latent[:, k]) for k in _not_normal(latent)}
    for k in tables:
        latent[:, k] = special.ndtri((stats.rankdata(latent[:, k]) - 0.5) / n)

    def values(latent: Array) -> Array:
        plain = latent.copy()
        for k, table in tables.items():
            plain[:, k] = np.interp(latent[:, k], quantiles, table)
        return transform.backward(plain).clip(lower, upper)

    limits = np.maximum(lower, transform.lower), np.minimum(upper, transform.upper)
    return Block(latent.mean(axis=0), _root_of(latent), values, *limits, describe(members), latent)


def _not_normal(latent: Array) -> list[int]:
    varies = np.flatnonzero(np.ptp(latent, axis=0) > 1e-9 * abs(latent[0]))
    if len(latent) < 20 or not len(varies):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chances = stats.normaltest(latent[:, varies]).pvalue
    # The test's tails are too heavy for a field's many values, so a field is judged as a whole.
    if len(varies) > len(latent):
        return varies.tolist() if np.median(chances) < 10 * _NOT_NORMAL else []
    return varies[chances < _NOT_NORMAL / len(varies)].tolist()


def _root_of(latent: Array) -> Array | None:
    """Of the covariance, if there are members to spare beyond the directions in which they vary."""
    n, spread = len(latent), latent.std(axis=0)
    unit = (latent - latent.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    if latent.shape[1] > n:
        squares, vectors = np.linalg.eigh(unit @ unit.T)
        kept = squares > 1e-12 * squares[-1]
        root = vectors[:, kept].T @ unit if kept.sum() <= n / 2 else None
    else:
        _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
        kept = sizes > 1e-6 * sizes[0]
        root = sizes[kept, None] * axes[kept] if kept.sum() <= n / 2 else None
    return None if root is None else root * spread / np.sqrt(n - 1)
