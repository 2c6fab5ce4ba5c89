"""The priors of named parameters, in the one form that the rest of the package uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError, listing

_DESCRIBING = (0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999)  # the levels of the quantiles in a record


class Marginal:
    """Any continuous distribution of SciPy's, with the methods of a frozen one.

    Args:
        correlations: with other parameters, by their names. They are those of the normal scores.
    """

    def __init__(self, distribution: Any, correlations: Mapping[str, float] | None = None) -> None:
        self._distribution = distribution
        self._is_classic = hasattr(distribution, "ppf")
        self.correlations = dict(correlations or {})

    def ppf(self, levels: Any) -> Any:
        own = self._distribution
        return own.ppf(levels) if self._is_classic else own.icdf(levels)

    def isf(self, levels: Any) -> Any:
        own = self._distribution
        return own.isf(levels) if self._is_classic else own.iccdf(levels)

    def support(self) -> Any:
        return self._distribution.support()

    def described(self) -> Any:
        if self._is_classic and not hasattr(self._distribution, "dist") and not self.correlations:
            return type(self._distribution).__name__  # as stored runs have a histogram
        quantiles = [float(f"{value:.9g}") for value in self.ppf(np.array(_DESCRIBING))]
        return ["quantiles", quantiles, self.correlations]


def as_priors(priors: Mapping[Any, Any]) -> dict[str, Any]:
    """One for each name. A tuple of names may have had a multivariate normal prior."""
    named: list[tuple[str, Any]] = []
    for name, prior in priors.items():
        named += _parted(name, prior) if isinstance(name, tuple) else [(name, _one(name, prior))]
    names = [name for name, _ in named]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{listing(sorted(twice))} has two priors. Remove one.")
    return dict(named)


def _one(name: str, prior: Any) -> Any:
    """Discrete ones, and families that still lack their shape, are left for the caller to refuse."""
    if hasattr(prior, "mean") and hasattr(prior, "cov"):
        raise InputError(f'The prior of {name} is of several. Name them all, as in ("a", "b").')
    kinds = {kind.__name__ for kind in type(prior).__mro__}
    is_newer = hasattr(prior, "icdf") and "DiscreteDistribution" not in kinds
    return Marginal(prior) if is_newer or "rv_histogram" in kinds else prior


def _parted(names: tuple[str, ...], prior: Any) -> list[tuple[str, Any]]:
    from scipy import stats  # slow to import

    mean, covariance = getattr(prior, "mean", ()), getattr(prior, "cov", None)
    if np.shape(mean) != (len(names),) or not isinstance(covariance, np.ndarray):
        raise InputError(
            f"The prior of {listing(names)} must be a stats.multivariate_normal of {len(names)}."
        )
    spreads = np.sqrt(np.diag(covariance))
    correlations = (covariance / np.outer(spreads, spreads)).tolist()
    parts = []
    for k, name in enumerate(names):
        with_earlier = dict(zip(names[:k], correlations[k], strict=False))
        parts.append((name, Marginal(stats.norm(prior.mean[k], spreads[k]), with_earlier)))
    return parts


def correlation_root(priors: Mapping[str, Any]) -> Array:
    """(d, d): independent normal scores times this have the priors' correlations."""
    names = list(priors)
    matrix = np.eye(len(names))
    for row, (name, prior) in enumerate(priors.items()):
        for other, value in getattr(prior, "correlations", {}).items():
            if other not in names or other == name:
                raise InputError(
                    f"{name} cannot be correlated with {other}. Name another of {listing(names)}."
                )
            column = names.index(other)
            if matrix[row, column] not in (0, value):
                raise InputError(f"{name} and {other} have two correlations. Remove one.")
            matrix[row, column] = matrix[column, row] = value
    try:
        return np.asarray(np.linalg.cholesky(matrix).T, float)
    except np.linalg.LinAlgError:
        raise InputError(
            "No parameters can have all these correlations at once. Bring them nearer to 0."
        ) from None
