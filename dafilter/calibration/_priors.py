"""A calibration's prior, on a scale where each parameter is about normal and has no bounds.

That scale is called latent. A prior is a row of blocks, which are independent.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats

from dafilter._geometry.space import Space
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array
from dafilter._support.distributions import Marginal, correlation_root
from dafilter._support.errors import InputError
from dafilter._support.settings import describe

_FARTHEST = 8.0  # standard deviations, beyond which a quantile rounds to its limit
_NOT_NORMAL = 1e-3  # the chance that a normal sample's marginals are taken for something else


class Block(NamedTuple):
    """A part of a prior, which is independent of the others.

    Attributes:
        mean, root: latent members are about `mean` + white noise @ `root`. The root is None if too
            little is known of them.
        values: from latent members to the parameters' own units.
        lower, upper: the parameters' range.
        description: for the record, and to compare on resuming.
        sample: the latent members, if the prior was given as members.
    """

    mean: Array
    root: Array | None
    values: Callable[[Array], Array]
    lower: Array
    upper: Array
    description: Any
    sample: Array | None = None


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
        """Latent `members`, drawn with `rng`. They, and their first few, are spread evenly."""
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
        """The `latent` members (n, d) in the parameters' own units, as the simulator gets them."""
        edges = np.cumsum([len(block.mean) for block in self._blocks])[:-1]
        parts = zip(self._blocks, np.hsplit(latent, edges), strict=True)
        return np.hstack([block.values(part) for block, part in parts])

    def from_white(self, white: Array) -> Array:
        """Latent members (n, d), from standard normal points `white` (n, r). It needs a `root`."""
        assert self.root is not None
        return self.mean + white @ self.root

    def to_white(self, latent: Array) -> Array:
        """The points from which `from_white` gives these `latent` members."""
        assert self.root is not None
        return np.linalg.lstsq(self.root.T, (latent - self.mean).T)[0].T.astype(float)


def sample_size(blocks: Sequence[Block]) -> int | None:
    """How many members the prior was given as, if it was."""
    return min((len(block.sample) for block in blocks if block.sample is not None), default=None)


def even_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    """(count, size): standard normal points, which are spread more evenly than random ones."""
    if size > count / 4:  # Sobol points would be correlated
        return rng.standard_normal((count, size))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        points = stats.qmc.Sobol(size, rng=rng).random(count)
    return special.ndtri(points.clip(1e-9, 1 - 1e-9))


def of_distributions(priors: Mapping[str, Any]) -> Block:
    for name, prior in priors.items():
        is_frozen = all(hasattr(prior, name) for name in ("ppf", "isf", "support", "pdf", "dist"))
        if not (is_frozen or isinstance(prior, Marginal)):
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

    return Block(
        np.zeros(len(priors)), correlation_root(priors), values, lower, upper, describe(priors)
    )


def of_normal(mean: Array, root: Array, is_log: bool, lower: Array, upper: Array) -> Block:
    """With `is_log`, `mean` and `root` are those of the parameters' logarithms."""

    def values(latent: Array) -> Array:
        unbounded = np.exp(latent) if is_log else latent
        return unbounded.clip(lower, upper)

    least = np.maximum(lower, 0.0) if is_log else lower
    return Block(mean, root, values, least, upper, describe([mean, root.round(9), is_log]))


def of_members(members: Array, transform: Transform, lower: Array, upper: Array) -> Block:
    """A marginal that is plainly not normal is taken by its ranks, and so keeps its range."""
    outside = transform.outside(members)
    if len(outside):
        member, parameter = outside[0]
        raise InputError(
            f"Member {member} of the prior is out of range in parameter {parameter}, which "
            "is log-transformed. Give positive members."
        )
    count = len(members)
    sample = transform.forward(members)
    normal_quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    sorted_columns = {column: np.sort(sample[:, column]) for column in _not_normal(sample)}
    for column in sorted_columns:
        sample[:, column] = special.ndtri((stats.rankdata(sample[:, column]) - 0.5) / count)

    def values(latent: Array) -> Array:
        transformed = latent.copy()
        for column, quantiles in sorted_columns.items():
            transformed[:, column] = np.interp(latent[:, column], normal_quantiles, quantiles)
        return transform.backward(transformed).clip(lower, upper)

    return Block(
        mean=sample.mean(axis=0),
        root=_root_of(sample),
        values=values,
        lower=np.maximum(lower, transform.lower),
        upper=np.minimum(upper, transform.upper),
        description=describe(members),
        sample=sample,
    )


def _not_normal(sample: Array) -> list[int]:
    """The columns that plainly are not."""
    varying = np.flatnonzero(np.ptp(sample, axis=0) > 1e-9 * abs(sample[0]))
    if len(sample) < 20 or not len(varying):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chances = stats.normaltest(sample[:, varying]).pvalue
    if len(varying) <= len(sample):
        return varying[chances < _NOT_NORMAL / len(varying)].tolist()
    # The test's tails are too heavy for a field's many values, so a field is judged as a whole.
    if np.median(chances) < 10 * _NOT_NORMAL:
        return varying.tolist()
    return []


def _root_of(sample: Array) -> Array | None:
    """Of the covariance, if there are members to spare beyond the directions in which they vary."""
    count, size = sample.shape
    spread = sample.std(axis=0)
    standardised = (sample - sample.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    if size > count:  # the members' products with each other make the smaller matrix
        squares, vectors = np.linalg.eigh(standardised @ standardised.T)
        is_varying = squares > 1e-12 * squares[-1]
        if is_varying.sum() > count / 2:
            return None
        root = vectors[:, is_varying].T @ standardised
    else:
        _, lengths, axes = np.linalg.svd(standardised, full_matrices=False)
        is_varying = lengths > 1e-6 * lengths[0]
        if is_varying.sum() > count / 2:
            return None
        root = lengths[is_varying, None] * axes[is_varying]
    return root * spread / np.sqrt(count - 1)
