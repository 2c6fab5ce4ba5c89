"""An ensemble of states, and its moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._geometry.space import Space
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import (
    checked_log_weights,
    effective_size,
    equal_weights,
    moments,
    normalised,
)
from dafilter._support.arguments import Array, Indices, Mask, as_floats
from dafilter._support.errors import InputError, listing


@dataclass(eq=False)
class Ensemble:
    """N states of size d. Treat it as read-only.

    Attributes:
        members: (N, d), one member a row.
        log_weights: (N,), up to a constant; None when the weights are equal.
        noise_free: (N, d), the forecasts before the model's additive noise.
        noise_covariance: of that noise; a number, (d,) or (d, d).
        space: where the components lie, for localisation.
        memory: arrays that a step passes on to its next analysis. They are checkpointed.
        origin: (N, d), the members that this forecast started from.
        rerun: forecasts other members over the same interval, without additive noise.
    """

    members: Array
    log_weights: Array | None = None
    noise_free: Array | None = None
    noise_covariance: Array | None = None
    space: Space | None = None
    memory: Mapping[str, Array] = field(default_factory=dict)
    origin: Array | None = None
    rerun: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        members = as_floats(self.members, "The ensemble")
        if members.ndim != 2 or not members.shape[1]:
            raise InputError(
                f"The ensemble has shape {members.shape}, but must be (members, state size). "
                "For a state of one number, use members[:, None]."
            )
        self.members = np.ascontiguousarray(members)
        if self.log_weights is not None:
            self.log_weights = checked_log_weights(self.log_weights, len(members))

    @property
    def weights(self) -> Array:
        """(N,), adding up to one."""
        if self.log_weights is None:
            return equal_weights(len(self.members)).copy()
        return normalised(self.log_weights)[0]

    @property
    def effective_size(self) -> float:
        """1 / Σ w², between 1 and N."""
        return effective_size(self.weights)

    @property
    def mean(self) -> Array:
        """(d,), with the weights."""
        return moments(self.members, weights_of(self))[0]

    @property
    def spread(self) -> Array:
        """(d,), standard deviations with divisor N − 1, or 1 − Σ w² for weights."""
        return moments(self.members, weights_of(self))[1]


class DonatedEnsemble(Ensemble):
    """A large forecast that nothing will read again, so that its analysis may take its place.

    Attributes:
        is_static: stands in for an `origin` that has been let go. See `_tuning.correlations`.
    """

    is_static: Mask | None = None


def is_forecast(prior: Ensemble) -> bool:
    """Whether a model has made it, of which something is known."""
    return prior.origin is not None or getattr(prior, "is_static", None) is not None


def assembled(
    kind: type[Ensemble],
    members: Array,
    log_weights: Array | None,
    space: Space | None,
    memory: Mapping[str, Array],
    noise_free: Array | None = None,
    noise_covariance: Array | None = None,
    origin: Array | None = None,
) -> Ensemble:
    """An ensemble of parts that have been through another one's checks, which are not made again."""
    ensemble = object.__new__(kind)
    ensemble.members = np.ascontiguousarray(members)
    ensemble.log_weights = log_weights
    ensemble.noise_free = noise_free
    ensemble.noise_covariance = noise_covariance
    ensemble.space = space
    ensemble.memory = memory
    ensemble.origin = origin
    ensemble.rerun = None
    return ensemble


def with_memory(ensemble: Ensemble, memory: Mapping[str, Array]) -> Ensemble:
    """`dataclasses.replace` for the memory alone, at a fifth of the time."""
    changed = object.__new__(type(ensemble))
    vars(changed).update(vars(ensemble), memory=memory)
    return changed


def writable(prior: Ensemble) -> Array:
    """Its members, for a local step to update in place."""
    return prior.members if isinstance(prior, DonatedEnsemble) else prior.members.copy()


def weights_of(ensemble: Ensemble) -> Array:
    """Its `weights`, for a caller that only reads them."""
    if ensemble.log_weights is None:
        return equal_weights(len(ensemble.members))
    return ensemble.weights


@dataclass(eq=False, kw_only=True)
class StoredEnsemble(Ensemble):
    """The last analysis of an earlier result, with what that tells of it."""

    time: Any  # a number or a date
    time_origin: str  # the date of model time 0, if there are dates
    names: list[str]


def as_ensemble(prior: Ensemble | ArrayLike) -> Ensemble:
    """A user's prior, checked for what every filter needs."""
    ensemble = prior if isinstance(prior, Ensemble) else Ensemble(as_floats(prior, "The prior"))
    if len(ensemble.members) < 2:
        raise InputError(
            f"The prior has {len(ensemble.members)} member(s), but a spread needs at least 2 "
            "members. Give an array of shape (members, state size)."
        )
    if not all_finite(ensemble.members):
        raise InputError(
            f"The prior holds NaN or infinity in {name_members(broken_members(ensemble.members))}. "
            "Give finite states."
        )
    return ensemble


def parents_by_quantiles(ensemble: Ensemble) -> Indices:
    """The N members at evenly spaced quantiles of the weights: resampling without random numbers."""
    n = len(ensemble.members)
    quantiles = (np.arange(n) + 0.5) / n
    return np.searchsorted(ensemble.weights.cumsum(), quantiles).clip(max=n - 1)


def broken_members(rows: Array) -> list[int]:
    """Those whose row holds NaN or infinity."""
    return [int(i) for i in np.flatnonzero(~np.isfinite(rows).all(axis=1))]


def name_members(indices: list[int]) -> str:
    noun = "members" if len(indices) > 1 else "member"
    return f"{noun} {listing(indices)}"
