"""Twin experiments: a made-up truth, and noisy observations of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.constraints import constrained
from dafilter._analysis.periodic import with_periods
from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.compound_laws import LawLike, as_error_law
from dafilter._core.error_law import law_given
from dafilter._core.model import ForecastModel, for_run, with_own_hidden_state
from dafilter._core.operator import OperatorLike, as_operator
from dafilter._forecasting import whole_member
from dafilter._numerics.computing import computing
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import (
    Array,
    Seed,
    as_floats,
    as_number,
    as_vector,
    first_true,
    require_rising,
)
from dafilter._support.errors import DafilterError, DivergenceError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.streams import stream, whole_seed


@dataclass(frozen=True, eq=False)
class Twin:
    """A twin experiment's data, as `simulate` makes them.

    Attributes:
        observations: `Observations` of the truth, with their operator and error law.
        truth: (T, d), the true state at their times, followed by any outputs.
    """

    observations: Observations
    truth: Array


def simulate(
    model: ForecastModel,
    operator: OperatorLike,
    error: LawLike,
    *,
    start: ArrayLike,
    times: ArrayLike,
    time: float = 0.0,
    model_noise: bool = False,
    seed: Seed = None,
) -> Twin:
    """Run one true trajectory and observe it.

    Args:
        model, operator, error: what makes the truth, and how it is observed.
        start: (d,), the true state at `time`.
        times: (T,), rising model times of the observations.
        time: of the start, and by default of the prior in `assimilate`.
        model_noise: give the truth the model's additive noise too.
        seed: decides every random number.

    Returns:
        A `Twin`, with the `observations` and the `truth` (T, d).

    Example:
        >>> import dafilter as da
        >>> from dafilter.models import LinearModel
        >>> from dafilter.observations import Gaussian, Identity
        >>> halving = LinearModel([[0.5]])
        >>> twin = da.simulate(halving, Identity(), Gaussian(0.01), start=[8], times=[1, 2])
        >>> twin.truth.tolist()
        [[4.0], [2.0]]
    """
    stretch = np.array(as_floats(times, "times"), ndmin=1)
    with computing():
        return next(twin_parts(model, operator, error, start, [stretch], time, model_noise, seed))


def twin_parts(
    model: ForecastModel,
    operator: OperatorLike,
    error: LawLike,
    start: ArrayLike,
    stretches: Iterable[Array],
    time: float,
    model_noise: bool,
    seed: Seed,
) -> Iterator[Twin]:
    """One experiment in parts, so that a long one need not fit in memory."""
    layout = Layout(model)
    state = _first_state(layout, model, start)
    operator = as_operator(operator)
    error = as_error_law(error)
    seed = whole_seed(seed)
    truth_rng = stream(seed, "truth")
    error_rng = stream(seed, "observations")
    now = as_number(time, "time")
    model = for_run(with_own_hidden_state(model), None, now, now)
    has_outputs = layout.observable > layout.own
    if has_outputs:
        outputs = slice(layout.own, layout.observable)
        with_outputs = whole_member.with_outputs(layout, model, state, now)
        state[:, outputs] = np.nan if with_outputs is None else with_outputs[:, outputs]
    for times in stretches:
        if times.ndim != 1 or not len(times) or times[0] < now:
            raise InputError(f"times must be a list of times from {now:g} on.")
        require_rising(times)
        truth = np.empty((len(times), layout.size))
        for row, then in enumerate(times.tolist()):
            if then > now:
                state = _advanced(layout, model, state, now, then, model_noise, truth_rng)
                if layout.is_constrained:
                    state, _ = constrained(layout, state)
            truth[row] = state[0]
            now = then
        if has_outputs and np.isnan(truth[0, layout.own]) and times[0] == time:
            raise InputError(
                "A model's outputs are known only after a forecast. Observe later than the start."
            )
        lost = first_true(~np.isfinite(truth).all(axis=1))
        if lost is not None:
            raise DivergenceError(
                f"The truth is not finite at time {times[lost]:g}. "
                "Shorten the model's dt, or check its start."
            )
        exact = predictions(layout, layout.masking(operator), truth)
        error.require_size(exact.shape[1])
        law = with_periods(
            layout, operator, law_given(error, layout.parameters_of(truth[0])), exact.shape[1]
        )
        observations = Observations(times, law.sample(exact, error_rng), operator, error)
        observations.start = float(time)
        yield Twin(observations, layout.unmasked(truth)[:, : layout.first_perturbation])


def _first_state(layout: Layout, model: ForecastModel, start: ArrayLike) -> Array:
    """(1, size): a whole member, with placeholders for its outputs and with unperturbed forcing."""
    values = as_floats(start, "start")
    if values.shape == (model.size,) and np.isnan(values).any():  # those cells join the mask
        values = whole_member.masked_prior(layout, [values, values]).members[0]
    values = layout.masked(as_vector(values, "start", model.size))
    outputs = np.ones(layout.observable - layout.own)
    neutral = [perturbation.neutral for perturbation in layout.perturbations]
    return np.concatenate([values[: layout.own], outputs, values[layout.own :], neutral])[None]


def _advanced(
    layout: Layout,
    model: ForecastModel,
    state: Array,
    t0: float,
    t1: float,
    noisy: bool,
    rng: np.random.Generator,
) -> Array:
    try:
        return whole_member.forecast(layout, model, state, t0, t1, rng, noisy).members
    except DafilterError:
        raise
    except Exception as error:
        raise ModelError(
            f"{type(model).__name__} raised {explain(error)} on the truth's way to time {t1:g}."
        ) from error
