"""What a method of calibration is given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dafilter._analysis.periodic import circle_of
from dafilter._core.error_law import ErrorLaw, law_given
from dafilter._core.parameters import Parameters
from dafilter._support.arguments import Array, Mask
from dafilter.calibration._priors import Prior


class Problem:
    """The prior, the data and their error law. `calibrate` makes it, and hands it to a `Method`.

    Args:
        prior: of the d parameters.
        y: (p,), the data.
        law: of their errors. It may depend on parameters, so ask `law_at` for it.
        members: how many the posterior should have.
        positions: (p, k), of the data, or None.
        fixed: the values of parameters that the law may read, and that are not calibrated.

    Attributes:
        error_parameters: the columns of the parameters that the law depends on. Most often none.
        is_positive: (p,), True where the law needs a prediction above zero, as for a count.
    """

    def __init__(
        self,
        prior: Prior,
        y: Array,
        law: ErrorLaw,
        members: int,
        positions: Array | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.prior = prior
        self.y = y
        self.members = members
        self.positions = positions
        self._law = law
        self._fixed = fixed or {}

        names_read: set[str] = set()
        law_given(law, Parameters(None, names_read))
        names = prior.names or ()
        self.error_parameters = [k for k, name in enumerate(names) if name in names_read]

        typical_law = self.law_at(prior.mean)
        variances = np.broadcast_to(typical_law.variance(y), y.shape)
        self._fitted_count = np.isfinite(variances).sum()  # a withheld datum's is infinite
        self._circle = circle_of(typical_law, len(y))
        self.is_positive: Mask = ~typical_law.admits(np.full(len(y), -1.0))
        smallest_rate = 1e-9 * max(abs(y).mean(), 1e-290)
        self._floor = np.where(self.is_positive, smallest_rate, -np.inf)

    def law_at(self, latent: Array) -> ErrorLaw:
        """The error law for one `latent` member (d,). It gives withheld data an infinite variance."""
        return next(self.laws_at(latent[None]))

    def laws_at(self, latent: Array) -> Iterator[ErrorLaw]:
        """The law of each `latent` member (n, d) in turn, since a full covariance takes much memory."""
        if not self.error_parameters:
            yield from [law_given(self._law, Parameters(self._fixed, set()))] * len(latent)
            return
        assert self.prior.names is not None
        names = [self.prior.names[k] for k in self.error_parameters]
        for row in self.prior.values(latent)[:, self.error_parameters].tolist():
            table = {**self._fixed, **dict(zip(names, row, strict=True))}
            yield law_given(self._law, Parameters(table, set()))

    def admissible(self, predicted: Array) -> Array:
        """`predicted` (n, p), with angles on the data's side of the seam, and rates above zero.

        Those that `absorb` gets are so already. A method needs this for its own estimates.
        """
        if self._circle:
            predicted = self._circle.near(predicted, self.y)
        return np.maximum(predicted, self._floor)

    def misfits(self, latent: Array, predicted: Array) -> Array:
        """(n,): the mean square of each member's standardised residuals. NaN if its run failed.

        Args:
            latent: (n, d), the members.
            predicted: (n, p), what they predict.
        """
        misfits = np.full(len(latent), np.nan)
        succeeded = np.flatnonzero(np.isfinite(predicted[:, 0]))
        for row, law in zip(succeeded, self.laws_at(latent[succeeded]), strict=True):
            residuals, _ = law.standardise(self.y, predicted[row, None])
            misfits[row] = (residuals**2).sum() / self._fitted_count
        return misfits


def trial_predictions(problem: Problem) -> Array:
    """(3, p): predictions below, at and above the data, on which to try an error law."""
    return problem.admissible(problem.y * np.array([[0.7], [1.0], [1.6]]) + 1e-3)
