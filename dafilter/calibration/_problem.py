"""What a method of calibration is given, and what it must do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.periodic import circle_of
from dafilter._core.error_law import ErrorLaw, density_terms, law_given
from dafilter._core.likelihood import CheckedLikelihood
from dafilter._core.parameters import Parameters
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._support.arguments import Array
from dafilter._support.settings import Configured
from dafilter.calibration._priors import Prior

State = dict[str, Any]  # numbers, texts and arrays; it is checkpointed


class Problem:
    """The prior, and the data `y` with their error law.

    Attributes:
        members: in the posterior.
        positions: of the data, or None.
        read: the parameters that the law reads, by their columns.
    """

    def __init__(
        self,
        prior: Prior,
        y: Array,
        law: ErrorLaw,
        members: int,
        positions: Array | None = None,
        fixed: Mapping[str, Any] = {},
    ) -> None:
        self.prior, self.y, self.members, self.positions = prior, y, members, positions
        self._law, self._fixed, names = law, fixed, set[str]()
        law_given(law, Parameters(None, names))
        self.read = [k for k, name in enumerate(prior.labels or ()) if name in names]
        usual = self.law_at(prior.mean)
        self._count = np.isfinite(usual.variance(y) + 0 * y).sum()  # the others are withheld
        self._circle = circle_of(usual, len(y))
        self.is_positive = ~usual.admits(np.full(len(y), -1.0))
        self._floor = np.where(self.is_positive, 1e-9 * max(abs(y).mean(), 1e-290), -np.inf)

    def behaviour(self) -> dict[str, Array]:
        """Numbers that change with the prior and with the errors, however those were stated.

        They are rounded, so that the last digits of a library have no say.
        """
        scores = self.prior.mean + np.linspace(-3, 3, 7)[:, None]
        predicted = self.admissible(self.y * np.array([[0.7], [1.0], [1.6]]) + 1e-3)
        with np.errstate(all="ignore"):
            laws = self.laws_at(scores[[2, 4]])
            terms = np.vstack([density_terms(law, self.y, predicted) for law in laws])
            found = {
                "the prior's quantiles": self.prior.values(scores),
                "the errors' density": terms,
            }
            return {name: values.astype(np.float32) for name, values in found.items()}

    def law_at(self, scores: Array) -> ErrorLaw:
        """For one member."""
        return self.laws_at(scores[None])[0]

    def laws_at(self, scores: Array) -> list[ErrorLaw]:
        if not self.read:
            return [law_given(self._law, Parameters(self._fixed, set()))] * len(scores)
        names = [(self.prior.labels or [])[k] for k in self.read]
        rows = self.prior.values(scores)[:, self.read].tolist()
        tables = ({**self._fixed, **dict(zip(names, row, strict=True))} for row in rows)
        return [law_given(self._law, Parameters(table, set())) for table in tables]

    def admissible(self, predicted: Array) -> Array:
        """Angles on the data's side of the seam, and rates above zero."""
        predicted = self._circle.near(predicted, self.y) if self._circle else predicted
        return np.maximum(predicted, self._floor)

    def errors(self, law: ErrorLaw, whitened: bool) -> Callable[[Array, Array], Array]:
        """How far other predictions lie from true ones, in units of the noise.

        Correlated noise is taken by its marginals unless it is to be `whitened`.
        """
        y, probe = self.y, self.admissible(self.y * np.array([[0.7], [1.0], [1.6]]) + 1e-3)
        likelihood = CheckedLikelihood(Trailing(0), law, y)
        is_plain = is_gaussian_in_residuals(likelihood, probe, law.standardise(y, probe)[0])
        if whitened if not law.independent else is_plain:
            return lambda a, b: np.subtract(
                *(law.standardise(y, self.admissible(x))[0] for x in (b, a))
            )

        def scaled(true: Array, other: Array) -> Array:
            return (other - true) / np.sqrt(law.variance(np.maximum(np.median(true, axis=0), y)))

        return scaled

    def misfits(self, scores: Array, predicted: Array) -> Array:
        """(N,): the mean square of each member's standardised residuals. NaN if its run failed."""
        result, rows = np.full(len(scores), np.nan), np.flatnonzero(np.isfinite(predicted[:, 0]))
        for row, law in zip(rows, self.laws_at(scores[rows]), strict=True):
            result[row] = (
                law.standardise(self.y, predicted[row, None])[0] ** 2
            ).sum() / self._count
        return result


class Conclusion(NamedTuple):
    scores: Array  # of the posterior
    predicted: Array
    is_simulated: bool  # or else the predictions are the method's own estimate
    log_evidence: float
    doubt: str  # why it may not have converged, if so
    remark: str = ""


class Method(Configured, ABC):
    """It proposes a round of runs at a time. All that it learns is in `state`, which it changes."""

    @abstractmethod
    def _usual_budget(self, problem: Problem) -> int:
        """For a user who sets none."""

    @abstractmethod
    def _propose(
        self, problem: Problem, state: State, left: int, rng: np.random.Generator
    ) -> Array | None:
        """The scores to run, at most `left`; or None to stop. The first are draws from the prior."""

    @abstractmethod
    def _absorb(self, problem: Problem, state: State, scores: Array, predicted: Array) -> None:
        """The predictions are NaN for runs that failed."""

    @abstractmethod
    def _conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        """From the runs so far. It leaves `state` alone, so that a larger budget can go on."""

    def _reserved(self, problem: Problem, state: State) -> int:
        """The runs that it cannot do without, after those that it has just proposed."""
        return 0
