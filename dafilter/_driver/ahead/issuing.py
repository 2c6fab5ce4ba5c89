"""The forecasts from one analysis to every lead. They leave no trace in the run."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._driver.ahead.habits import Habits
from dafilter._driver.ahead.outlook import Outlook
from dafilter._driver.ahead.readings import (
    Prediction,
    evenly_drawn,
    generator_at,
    ordered_draws,
    quantiles_of,
    require_sampling,
    with_errors,
)
from dafilter._driver.ahead.silent import sensors_ahead, silent_windows
from dafilter._driver.batch import Batch
from dafilter._driver.loop import forecasts
from dafilter._driver.spans import NO_SPANS
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.hidden_state import HOOKS
from dafilter._numerics.weights import moments
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, InputError

_MOST_STOPS = 1000


class Issued(NamedTuple):
    """The forecast at one lead. `entries` are its part of each variable of the result."""

    lead: int  # its place among the leads
    row: Batch
    prediction: Prediction
    entries: dict[str, Array]


def check_leads(stepper: Stepper, series: Observations, outlook: Outlook) -> None:
    """Before a run."""
    layout = stepper.layout
    if layout.has_hidden_state and stepper.hidden is None:
        raise InputError(
            f"{layout.owner} keeps hidden state, which a forecast from each analysis would move on. "
            f"{HOOKS}, or leave out `leads`."
        )
    habits = Habits.of(series, stepper.time, np.inf)
    now = np.array([stepper.time])
    (window,) = silent_windows(series, habits, stepper.time, NO_SPANS, now)
    require_sampling(layout, window.rows[0].knowing(stepper.model), stepper.ensemble)
    longest = float(np.nanmax(habits.spans, initial=0))
    if outlook.leads[0] < longest * (1 - 1e-9):
        warnings.warn(
            f"The lead {outlook.leads[0]:g} is shorter than a span of {longest:g}, which then begins "
            "before the forecast does. Such a total is forecast only where one was observed; "
            "elsewhere it is NaN. Choose leads of a span or more.",
            DafilterWarning,
            stacklevel=5,
        )


def issued_from(
    stepper: Stepper, series: Observations, habits: Habits, outlook: Outlook
) -> Iterator[Issued]:
    """For each lead in turn. It raises if the model fails on the way."""
    start = stepper.time
    branch = stepper.branch(generator_at(stepper.seed, "leads", start))
    stops = _stops(habits, outlook.leads)
    times = start + outlook.leads
    windows = silent_windows(series, habits, start, stepper.totals.spans, times, start + stops)
    places = np.union1d(times, start + stops)
    leads = dict(zip(np.searchsorted(places, times).tolist(), range(len(times)), strict=True))
    for place, (window, values, _) in enumerate(forecasts(branch, windows)):
        if place in leads:
            row = window.rows[0]
            prediction = Prediction.of(branch.layout, branch.ensemble, row, values)
            rng = readings_generator(stepper.seed, start, outlook.leads[leads[place]])
            entries = _of_state(branch.layout, branch.ensemble, outlook)
            if sensors_ahead(series):
                entries |= _of_readings(branch.layout, row, prediction, outlook, rng)
            yield Issued(leads[place], row, prediction, entries)


def readings_generator(seed: int, start: float, lead: float) -> np.random.Generator:
    return generator_at(seed, "readings", start, lead)


def _stops(habits: Habits, leads: Array) -> Array:
    """A model that adds its noise at the end of a forecast must stop as often as it did in the run."""
    interval = habits.interval
    if interval is None or leads[-1] > _MOST_STOPS * interval:
        return np.zeros(0)
    stops = interval * np.arange(1, int(leads[-1] / interval) + 1)
    is_a_lead = np.isclose(stops[:, None], leads, rtol=0, atol=1e-6 * interval).any(axis=1)
    return np.asarray(stops[~is_a_lead & (stops < leads[-1])])


def _of_state(layout: Layout, ensemble: Ensemble, outlook: Outlook) -> dict[str, Any]:
    members = ensemble.members
    weights = ensemble.weights
    circle = layout.circle
    if circle:
        members = circle.unwrapped(members, weights)
    mean, spread = moments(members, weights)
    if circle:
        mean = circle.wrapped(mean)
        members = circle.near(members, mean)
    mean = mean.clip(layout.lower, layout.upper)  # rounding can take a mean past a bound
    if ensemble.log_weights is not None:
        members = members[evenly_drawn(weights, len(members))]
    quantiles = quantiles_of(np.sort(members, axis=0), outlook.quantiles)
    entries = {
        "lead_mean": mean,
        "lead_spread": spread,
        "lead_state_quantile": layout.unmasked(quantiles.T).T,
    }
    if outlook.keeps_members:
        entries["lead_ensemble"] = ensemble.members
    return entries


def _of_readings(
    layout: Layout, row: Batch, prediction: Prediction, outlook: Outlook, rng: np.random.Generator
) -> dict[str, Any]:
    draws, mean = ordered_draws(layout, row, prediction, rng)
    entries = {"lead_predicted": mean, "lead_quantile": quantiles_of(draws, outlook.quantiles)}
    if outlook.keeps_members:
        members = np.arange(len(prediction.weights))
        entries["lead_readings"] = with_errors(layout, row, prediction, members, rng)
    return entries
