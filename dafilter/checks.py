"""Conformance checks for plugins. Call them from pytest, or run `dafilter check`.

Each returns the list of what it verified, and raises `CheckFailure` at the first breach.
"""

from __future__ import annotations

from collections.abc import Set

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.block_step import BlockStep, first_phase
from dafilter._analysis.preparation import Predictions, can_be_restricted, restricted
from dafilter._analysis.within import as_step, update
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.model import ForecastModel, for_run, remarks_on
from dafilter._core.operator import OperatorLike, as_operator, predict
from dafilter._core.step import Analysis, AnalysisStep, localised_by
from dafilter._driver.forcing_use import warn_of_unread_forcing
from dafilter._driver.priors import gaussian_ensemble
from dafilter._forecasting import hidden_state
from dafilter._forecasting.member_model import MemberModel
from dafilter._forecasting.whole_member import with_forcing_members
from dafilter._geometry.space import Space
from dafilter._localisation.domains import LocalDomains, Neighbours
from dafilter._localisation.tapers import domains_within
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Indices, as_floats, as_vector
from dafilter._support.clock import Clock
from dafilter._support.errors import DafilterError, InputError
from dafilter._support.spelling import suggest_arguments
from dafilter.models import BMIModel
from dafilter.observations import Gaussian, Linear

__all__ = ["CheckFailure", "check_filter", "check_model", "check_operator"]


class CheckFailure(DafilterError, AssertionError):
    """A plugin breaks its interface's contract."""


class _Checklist(list[str]):
    def __init__(self, subject: object) -> None:
        self.subject = type(subject).__name__

    def require(self, holds: object, claim: str, remedy: str) -> None:
        if not holds:
            raise CheckFailure(f"{self.subject} fails the check '{claim}'. {remedy}.")
        self.append(claim)


def _members_near(start: ArrayLike, size: int | None) -> Array:
    """Five or six members, but never as many as components, so that a transposed result shows."""
    given = as_floats(start, "start")
    if given.ndim == 2:
        return given[: 6 if given.shape[1] == 5 else 5].copy()
    centre = as_vector(given, "start", size)
    draws = np.random.default_rng(0).uniform(0, 0.1, (6 if len(centre) == 5 else 5, len(centre)))
    return centre + draws * np.where(centre == 0, 1, centre)


def _same(a: Array, b: Array) -> bool:
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * abs(b).max()))


def check_model(
    model: ForecastModel,
    start: ArrayLike | None = None,
    *,
    time: float = 0.0,
    interval: float | None = None,
    _clock: Clock | None = None,
    _read_by_sensors: Set[str] = frozenset(),
) -> list[str]:
    """Forecast a few states, and test that the model keeps the interface's rules.

    Args:
        model: to be tested.
        start: a sensible state (d,), or members (N, d). By default its `initial_state`.
        time: at which the forecasts start.
        interval: their length in model time. By default the model's `dt`, or 1.

    Returns:
        The list of what was verified. A breach raises `CheckFailure`.
    """
    layout, checks = Layout(model), _Checklist(model)
    if start is None:
        start = 1.0 if model.initial_state is None else model.initial_state
    taken = np.r_[: layout.own, list(layout.parameters.values())].astype(np.intp)
    members = _members_near(start, len(taken))
    members = members[:, taken] if members.shape[1] == layout.size else members
    members = members.clip(layout.lower[taken], layout.upper[taken])
    end = time + (interval or getattr(model, "dt", 1.0))

    def advance(states: Array, seed: int = 0) -> Array:
        fresh = with_forcing_members(for_run(model, _clock, time, end), len(states), time, end)
        if hidden_state.can_save(model):
            hidden_state.restore(fresh, [None] * len(states))
        return np.array(fresh.advance(states, time, end, np.random.default_rng(seed)))

    given = members.copy()
    result = advance(given)
    shape = len(members), layout.observable + len(layout.parameters)
    checks.require(result.shape == shape, "shape", f"Return an array {shape}")
    checks.require(np.isfinite(result).all(), "finite", "Mend it, or give a sensible start")
    checks.require(np.array_equal(given, members), "input untouched", "Copy the members first")
    repeatable = np.array_equal(advance(members.copy()), result)
    shared = ". If its instances share state, set processes = true" * isinstance(
        getattr(model, "model", model), BMIModel
    )
    remedy = f"Draw only from `rng`, and keep no state{shared}"
    checks.require(repeatable, "same seed, same result", remedy)
    changed = members.copy()
    changed[-1] = members[0]  # the last, so that the others meet the same random numbers
    independent = _same(advance(changed)[:-1], result[:-1])
    checks.require(independent, "members independent", "Treat each row on its own")
    changed[-1], changed[0] = members[-1], members[-1]  # nor may the first leave a trace
    if isinstance(model, MemberModel):  # in which each member has its own random numbers
        remedy = f"Keep nothing from one member for the next{shared}"
        checks.require(_same(advance(changed)[1:], result[1:]), "no shared state", remedy)
    if np.any(getattr(model, "noise", 0)):
        varies = not np.array_equal(advance(members.copy(), seed=1), result)
        checks.require(
            varies, "noise is added", "Add it in `advance`, or write `propagate` instead"
        )
    if hidden_state.can_save(model):
        _check_saving(checks, model, members, taken, _clock, [time, end])
    warn_of_unread_forcing(model, _read_by_sensors)
    return checks + remarks_on(model)


def _check_saving(
    checks: _Checklist,
    model: ForecastModel,
    members: Array,
    taken: Indices,
    clock: Clock | None,
    times: list[float],
) -> None:
    """A second forecast must not depend on anything that the model did after it had saved."""
    start, middle = times
    end = 2 * middle - start
    try:
        placed = for_run(model, clock, start, end)
    except InputError:  # its forcing ends too soon for a second forecast
        return
    placed = with_forcing_members(placed, len(members), start, end)

    def advance(states: Array, t0: float, t1: float) -> Array:
        result = placed.advance(states.copy(), t0, t1, np.random.default_rng(0))
        return np.array(result)[:, taken]

    hidden_state.restore(placed, [None] * len(members))
    halfway = advance(members, start, middle)
    saved = hidden_state.saved(placed, len(members), [])
    unbroken = advance(halfway, middle, end)
    hidden_state.restore(placed, [None] * len(members))
    advance(members[::-1], start, middle)
    hidden_state.restore(placed, saved)
    checks.require(
        np.array_equal(advance(halfway, middle, end), unbroken),
        "a restored member goes on as before",
        "Let `save_member` return all that a member remembers, and `restore_member` put it all back",
    )


def check_operator(operator: OperatorLike, start: ArrayLike) -> list[str]:
    """Apply an operator to a few states, and test its shape, its linearity and its Jacobian.

    Args:
        operator: an `ObservationOperator`, or a function (N, d) → (N, p).
        start: a sensible state (d,), or members (N, d).

    Returns:
        The list of what was verified. A breach raises `CheckFailure`.
    """
    operator = as_operator(operator)
    members, checks = _members_near(start, None), _Checklist(operator)
    given = members.copy()
    result = np.array(operator(given))
    fits = result.ndim == 2 and len(result) == len(members)
    checks.require(fits, "shape", "Return (members, observations)")
    checks.require(np.isfinite(result).all(), "finite", "Mend it, or give a sensible start")
    checks.require(np.array_equal(given, members), "input untouched", "Copy the members first")
    checks.require(
        np.array_equal(operator(members), result), "repeatable", "Draw no random numbers"
    )
    alone = np.vstack([predict(operator, member[None]) for member in members])
    checks.require(_same(alone, result), "members independent", "Treat each row on its own")
    if operator.is_linear:
        mixed = _same(operator(2 * members + 3 * members[::-1]), 2 * result + 3 * result[::-1])
        checks.require(mixed, "linear", "Set is_linear = False")
    if (jacobian := operator.jacobian(members)) is not None:
        step = 1e-5 * (members - members.mean(axis=0))
        change = (operator(members + step) - operator(members - step)) / 2
        fits = jacobian.shape[-2:] == (result.shape[1], members.shape[1])
        agrees = fits and abs((jacobian @ step[..., None])[..., 0] - change).max() <= (
            1e-3 * abs(change).max()
        )
        checks.require(
            agrees, "Jacobian", "Return the derivatives as (members, observations, state)"
        )
    return checks


def check_filter(step: AnalysisStep, *, members: int = 400, tolerance: float = 0.25) -> list[str]:
    """Update a Gaussian prior with a linear observation, and compare with the exact posterior.

    Args:
        step: the filter. Its inflation is allowed for.
        members: in the prior.
        tolerance: in posterior standard deviations.

    Returns:
        The list of what was verified. A breach raises `CheckFailure`.
    """
    step = as_step(step)
    checks = _Checklist(step)
    if not step.assimilates or step.static_members is not None:
        return ["nothing to check, since it does not claim the prior's own posterior"]
    mean, covariance = np.array([1.0, -2.0]), np.array([[1.0, 0.6], [0.6, 2.0]])
    matrix, variance, y = np.array([[1.0, 0.5]]), 1.5, np.array([1.5])
    likelihood = Likelihood(Linear(matrix, positions=[0.0]), Gaussian(variance), y)
    prior = gaussian_ensemble(mean, covariance, members, method="sobol", seed=0).members

    def analyse(states: Array) -> Analysis:
        ensemble = Ensemble(states, space=Space([0.0, 0.0]))
        return update(ensemble, likelihood, step, seed=0)

    given = prior.copy()
    posterior = analyse(given).ensemble
    checks.append("shape and finite values")  # `update` has raised otherwise
    checks.require(np.array_equal(given, prior), "input untouched", "Copy the members first")
    repeatable = np.array_equal(analyse(prior.copy()).ensemble.members, posterior.members)
    checks.require(repeatable, "same seed, same result", "Draw only from `rng`, and keep no state")
    gain = covariance @ matrix.T / (matrix @ covariance @ matrix.T + variance)
    exact_mean = mean + gain @ (y - matrix @ mean)
    exact_spread = np.sqrt(np.diag(covariance - gain @ matrix @ covariance))
    inflation = step.inflation if isinstance(step.inflation, float) else 1.0
    for claim, found, exact in (
        ("posterior mean", posterior.mean, exact_mean),
        ("posterior spread", posterior.spread / inflation, exact_spread),
    ):
        close = (abs(found - exact) <= tolerance * exact_spread).all()
        checks.require(close, claim, f"It gives {found.round(3)}, and Kalman's is {exact.round(3)}")
    if isinstance(step, BlockStep):
        _check_blocks(step, checks)
    return checks


def _check_blocks(step: BlockStep, checks: _Checklist) -> None:
    """Each local domain is updated alone, as it might be in a tile, and then with all the others."""
    step = localised_by(step, 1.0)
    places = np.arange(8.0)
    prior = Ensemble(np.random.default_rng(0).normal(size=(12, 8)), space=Space(places))
    likelihood = Likelihood(Linear(np.eye(8)[::3], positions=places[::3]), Gaussian(1.0), [1, 0, 2])
    prepared = first_phase(step, Predictions(prior, likelihood, True), np.random.default_rng(0))
    if prepared is None:
        return
    domains = domains_within(prior, likelihood, 1.0)[0]
    together = step.apply(prepared, prior.members.copy(), domains).ensemble.members
    untapered = domains._replace(
        near=domains.near._replace(weights=np.ones_like(domains.near.weights))
    )
    without = step.apply(prepared, prior.members.copy(), untapered).ensemble.members
    remedy = "Multiply each local residual by the square root of its taper"
    checks.require(not _same(without, together), "the tapers act", remedy)
    agrees = True
    for columns, observations, tapers in domains.reached():
        part = prepared
        if can_be_restricted(prepared, len(likelihood.y)):
            part = restricted(prepared, observations)
            observations = np.arange(len(observations))
        near = Neighbours(np.array([0, len(tapers)]), observations, tapers)
        alone = LocalDomains(np.array([0, len(columns)]), np.arange(len(columns)), near)
        block = step.apply(part, prior.members.take(columns, axis=1), alone).ensemble.members
        agrees = agrees and _same(block, together[:, columns])
    remedy = "Let `apply` use only its arguments, and update each domain apart from the others"
    checks.require(agrees, "the same result in any block", remedy)


suggest_arguments(globals(), __all__)
