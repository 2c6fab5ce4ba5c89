"""What the first phase of a `BlockStep` is given, and what it returns."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import sensor_numbers
from dafilter._geometry.space import HalfWidths
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._localisation.domains import LocalDomains
from dafilter._localisation.tapers import domains_of_observations
from dafilter._support.arguments import Array, Indices


class Predictions:
    """One time's p observations, and what the N members predict for them.

    Args:
        prior: the forecast. Only its predictions, its memory and its space are used.
        likelihood: of the observations.
        is_localised: the second phase will be given local domains.

    Attributes:
        y, error: the observed values (p,) and their error law.
        memory: the arrays that the last analysis passed on.
    """

    def __init__(self, prior: Ensemble, likelihood: Likelihood, is_localised: bool = False) -> None:
        self.y = likelihood.y
        self.error = likelihood.error
        self.memory = prior.memory
        self.is_localised = is_localised
        self._prior = prior
        self._likelihood = likelihood

    @functools.cached_property
    def _standardised(self) -> tuple[Array, float]:
        """Only on demand, since some laws have no residuals for a prediction that they rule out."""
        residuals, constant = self._likelihood.residuals(self._prior.members)
        return np.ascontiguousarray(residuals), constant

    @property
    def residuals(self) -> Array:
        """(N, p), as from `Likelihood.residuals`."""
        return self._standardised[0]

    @property
    def constant(self) -> float:
        """The number that `Likelihood.residuals` gives with them."""
        return self._standardised[1]

    @property
    def values(self) -> Array:
        """(N, p), in the observations' own units."""
        return self._likelihood.predict(self._prior.members)

    @property
    def sensors(self) -> Indices:
        """(p,), each observation's number among all sensors, whichever others are missing."""
        return sensor_numbers(self._likelihood.operator, len(self.y))

    @property
    def is_gaussian(self) -> bool:
        """Whether the residuals tell all, as they do for normal and log-normal errors."""
        return is_gaussian_in_residuals(self._likelihood, self.values, self.residuals)

    def local_domains(self, half_widths: HalfWidths | str | None) -> Iterable[LocalDomains]:
        """For a serial filter, which updates the predictions as if they were a state.

        Args:
            half_widths: the step's `localisation`.

        Returns:
            Batches in which each observation, in order, is a domain of its own.
        """
        return domains_of_observations(self._prior, self._likelihood, half_widths)


@dataclass(eq=False)
class Preparation:
    """All that the second phase needs, and the results that hold for the whole state.

    It may be sent to other processes, so it holds no open file or local function.

    Attributes:
        by_observation: arrays with a row for each observation. A block of a large state may be given
            only the rows near it; its `LocalDomains` then count those.
        shared: anything that every block needs whole, such as the weights of a global update.
        log_evidence, diagnostics: as in an `Analysis`.
        memory: arrays to pass on to the next analysis.
        seconds: roughly the time for one local domain, which decides whether threads pay.
    """

    by_observation: Mapping[str, Array] = field(default_factory=dict)
    shared: Mapping[str, Any] = field(default_factory=dict)
    log_evidence: float = math.nan
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    memory: Mapping[str, Array] = field(default_factory=dict)
    seconds: float = 1e-5


def can_be_restricted(preparation: Preparation, observations: int) -> bool:
    """False if anything outside `by_observation` might be looked up by an observation's number."""
    if not preparation.by_observation:
        return False
    for value in preparation.shared.values():
        is_plain = isinstance(value, numbers.Number | str | np.ndarray | None)
        if not is_plain or observations in np.shape(value):
            return False
    return True


def restricted(preparation: Preparation, observations: Indices) -> Preparation:
    """With the rows of these observations alone."""
    tables = {
        name: _rows(table, observations) for name, table in preparation.by_observation.items()
    }
    return dataclasses.replace(preparation, by_observation=tables)


def _rows(table: Array, observations: Indices) -> Array:
    """The transpose of a contiguous table stays one, so that a kernel can take it without a copy."""
    rows = table[observations]
    return np.asfortranarray(rows) if table.flags.f_contiguous else rows
