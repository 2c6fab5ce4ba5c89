"""The likelihood of one time's observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.compound_laws import LawLike, as_error_law
from dafilter._core.ensemble import broken_members, name_members
from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.operator import (
    ObservationOperator,
    OperatorLike,
    Selection,
    as_operator,
    predict,
    unusable_in,
)
from dafilter._numerics.linalg import all_finite
from dafilter._support.arguments import Array, Indices, as_floats
from dafilter._support.errors import DafilterWarning, DivergenceError, InputError, listing


class Likelihood:
    """Observations `y` (p,) of `operator(state)` with errors from `error`.

    NaN in `y` means not observed. The attributes `operator`, `error` and `y` cover only what
    was observed, so an analysis step never meets a gap; `observed` holds those sensors' indices,
    or None if there is no gap.

    Args:
        operator: predicts the observations: an `ObservationOperator`, or a function (N, d) → (N, p).
        error: the `ErrorLaw` of their errors.
        y: (p,), the observed values.
    """

    operator: ObservationOperator
    error: ErrorLaw
    y: Array
    observed: Indices | None

    def __init__(self, operator: OperatorLike, error: LawLike, y: ArrayLike) -> None:
        values = np.array(as_floats(y, "y"), ndmin=1)
        if values.ndim != 1:
            raise InputError(f"y has shape {values.shape}. Give one time's observations, (p,).")
        error = as_error_law(error)
        error.require_size(len(values))
        missing = np.isnan(values)
        impossible = np.flatnonzero(~(missing | error.admits(values)))
        if len(impossible):
            raise InputError(
                f"y[{impossible[0]}] is {values[impossible[0]]:g}, which {type(error).__name__} "
                "errors cannot produce. Set it to NaN to leave it out."
            )
        operator = as_operator(operator)
        flags = unusable_in(operator, len(values))
        if flags is not None and flags[~missing].any():
            unusable = listing(np.flatnonzero((flags > 0) & ~missing))
            warnings.warn(
                f"Observation {unusable} lies outside the grid or on a masked cell, and is left out.",
                DafilterWarning,
                stacklevel=2,
            )
            missing = missing | (flags > 0)
        observed = np.flatnonzero(~missing) if missing.any() else None
        self.observed = observed
        self.operator, self.error, self.y = without_gaps(operator, error, values, observed)

    def __call__(self, members: ArrayLike) -> Array:
        """h (N,): the negative log-likelihood of each member, normalising constant included."""
        states = as_floats(members, "members")
        if not len(self.y):
            return np.zeros(len(states))
        predicted = self.predict(states)
        terms = np.asarray(density_terms(self.error, self.y, predicted))
        return np.asarray(terms.dot(np.ones(len(self.y))))  # `sum` is slow along short rows

    def predict(self, members: Array) -> Array:
        """(N, p): what each of the `members` (N, d) says that the observations should be."""
        return finite_predictions(predict(self.operator, members, len(self.y)))

    def residuals(self, members: Array) -> tuple[Array, float]:
        """The misfits, in units of the error.

        For errors that are not Gaussian this is the approximation of `ErrorLaw.standardise`.

        Args:
            members: (N, d).

        Returns:
            R^(−½) (predicted − y), which is (N, p), and the constant in −log p = ½ |residual|² +
            constant.
        """
        return self.error.standardise(self.y, self.predict(members))


class CheckedLikelihood(Likelihood):
    """A likelihood from parts that have been checked already, and have no gaps."""

    def __init__(
        self,
        operator: ObservationOperator,
        error: ErrorLaw,
        y: Array,
        observed: Indices | None = None,
    ) -> None:
        self.operator = operator
        self.error = error
        self.y = y
        self.observed = observed


LikelihoodLike = Likelihood | Callable[[Array], Array]


def without_gaps(
    operator: ObservationOperator, error: ErrorLaw, y: Array, observed: Indices | None
) -> tuple[ObservationOperator, ErrorLaw, Array]:
    """The three for the `observed` sensors alone, or for all if that is None."""
    if observed is None:
        return operator, error, y
    law = error.select(observed) if len(observed) else error
    return Selection(operator, observed, len(y)), law, y[observed]


def finite_predictions(predicted: Array) -> Array:
    if not all_finite(predicted):
        outputs = listing(np.flatnonzero(~np.isfinite(predicted).all(axis=0)), 4)
        raise DivergenceError(
            f"The operator is not finite for {name_members(broken_members(predicted))}, in "
            f"observation {outputs}. "
            "Check it, or give the model bounds that keep the state where it is defined."
        )
    return predicted


def misfit(likelihood: LikelihoodLike, members: Array) -> Array:
    """h (N,) from a likelihood or a user's function, with its shape checked."""
    values = as_floats(likelihood(members), "The negative log-likelihood")
    if values.shape != (len(members),):
        raise InputError(
            f"The negative log-likelihood has shape {values.shape}. "
            f"Return one number for each member, ({len(members)},)."
        )
    return np.ascontiguousarray(values)


def require_likelihood(likelihood: LikelihoodLike, step: object) -> Likelihood:
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"{type(step).__name__} needs the operator and the errors apart. Pass "
            "Likelihood(operator, error, y), or use a step that takes any function, such as KMED."
        )
    return likelihood


def is_linear_gaussian(likelihood: LikelihoodLike) -> bool:
    if not isinstance(likelihood, Likelihood):
        return False
    return likelihood.operator.is_linear and likelihood.error.is_gaussian
