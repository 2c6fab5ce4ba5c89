"""Forecast whole members, which hold more than a model takes: outputs, and perturbations."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.forcing import CHOSEN, distinct_members
from dafilter._core.model import (
    ForecastModel,
    MemberFailure,
    take_over,
    with_parameters,
    without_noise,
)
from dafilter._numerics.covariance import with_variances
from dafilter._state.estimation import Estimating, stratified_draws
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, as_floats
from dafilter._support.streams import stream

_RENEWALS = 5  # in a correlation time, if the forcing has that many rows


class _Segment(NamedTuple):
    """A part of a forecast, over which the forcing's perturbations stay the same."""

    start: float
    end: float
    elapsed: float  # since they were last renewed, or 0 if they are not due at its start


def completed(layout: Layout, model: ForecastModel, prior: Array, seed: int) -> Array:
    """Whole members from a prior that may lack all but the model's own components.

    Its outputs are placeholders until `with_outputs` or a forecast.
    """
    n, width = prior.shape
    if isinstance(model, Estimating) and width == layout.own:
        drawn = stratified_draws(model.priors, n, stream(seed, "parameters"))
        prior = np.hstack([prior, drawn])
    if prior.shape[1] == layout.own + len(layout.parameters) < layout.size:
        states, parameters = np.hsplit(prior, [layout.own])
        outputs = np.ones((n, layout.observable - layout.own))
        rng = stream(seed, "forcing")
        perturbations = [p.renewed(np.ones(n), np.inf, rng) for p in layout.perturbations]
        prior = np.column_stack([states, outputs, parameters, *perturbations])
    layout.require_members(prior.shape)
    return prior


def with_outputs(layout: Layout, model: ForecastModel, members: Array, time: float) -> Array | None:
    """The members with their outputs at the start, or None if only a forecast can give those."""
    if not inner_model(model).has_diagnostic_outputs:
        return None
    return forecast(layout, model, members, time, time, np.random.default_rng(0), False).members


def forecast(
    layout: Layout,
    model: ForecastModel,
    members: Array,
    t0: float,
    t1: float,
    rng: np.random.Generator,
    is_noisy: bool = True,
) -> Ensemble:
    """The members at `t1`. Without noise, as far as the model keeps that apart."""
    chosen = with_forcing_members(model, len(members), t0, t1)
    if chosen is model:
        return _forecast(layout, model, members, t0, t1, rng, is_noisy)
    try:
        return _forecast(layout, chosen, members, t0, t1, rng, is_noisy)
    finally:
        take_over(model, chosen)


def with_forcing_members(model: ForecastModel, count: int, t0: float, t1: float) -> ForecastModel:
    """Where the forcing is an ensemble, the model's `count` members take its members in turn."""
    forcing = inner_model(model).forcing
    among = 1 if forcing is None else distinct_members(forcing, t0, t1)
    if among == 1:
        return model
    return with_parameters(model, {CHOSEN: np.arange(count) % among})


def _forecast(
    layout: Layout,
    model: ForecastModel,
    members: Array,
    t0: float,
    t1: float,
    rng: np.random.Generator,
    is_noisy: bool,
) -> Ensemble:
    if layout.size == model.size:
        return _advanced(layout, model, members, t0, t1, rng, is_noisy)
    first = layout.first_perturbation
    perturbations = members[:, first:].copy()
    segments = _segments(layout, model, t0, t1)
    failure = None
    has_failed = np.zeros(len(members), bool)
    for start, end, elapsed in segments:
        if elapsed:
            _renew(layout, perturbations, elapsed, rng if is_noisy else None)
        perturbed = _perturbed(layout, model, perturbations)
        # The model takes its state and its parameters, but not its outputs.
        inputs = np.hstack([members[:, : layout.own], members[:, layout.observable : first]])
        try:
            moved = _advanced(layout, perturbed, inputs, start, end, rng, is_noisy)
        except MemberFailure as error:  # the others must still get to the end
            failure = failure or error
            moved = error.forecast
        take_over(model, perturbed)
        is_lost = np.asarray(~np.isfinite(moved.members).all(axis=1))
        has_failed |= is_lost
        members = np.where(is_lost[:, None], members, np.hstack([moved.members, perturbations]))
    members[has_failed] = np.nan
    if failure is not None:
        failure.forecast = Ensemble(members)
        raise failure
    # The noise of an earlier segment has been through the model, and is no longer additive.
    if len(segments) > 1 or moved.noise_free is None or moved.noise_covariance is None:
        return Ensemble(members)
    covariance = with_variances(moved.noise_covariance, first, np.zeros(perturbations.shape[1]))
    return Ensemble(members, None, np.hstack([moved.noise_free, perturbations]), covariance)


def _renew(layout: Layout, values: Array, elapsed: float, rng: np.random.Generator | None) -> None:
    """Advance the perturbations' `values` (N, perturbations) in place."""
    for k, perturbation in enumerate(layout.perturbations):
        values[:, k] = perturbation.renewed(values[:, k], elapsed, rng)


def _perturbed(layout: Layout, model: ForecastModel, values: Array) -> ForecastModel:
    """The model whose forcing has these perturbations (N, perturbations)."""
    if not layout.perturbations:
        return model
    names = [perturbation.name for perturbation in layout.perturbations]
    return with_parameters(model, dict(zip(names, values.T.copy(), strict=True)))


def _advanced(
    layout: Layout,
    model: ForecastModel,
    members: Array,
    t0: float,
    t1: float,
    rng: np.random.Generator,
    is_noisy: bool,
) -> Ensemble:
    """The model's own forecast. It sees the masked cells as they are, and they get no noise."""
    members = layout.unmasked(members)
    try:
        if is_noisy:
            moved = model.forecast(members, t0, t1, rng)
        else:
            moved = Ensemble(without_noise(model, members, t0, t1, rng))
    except MemberFailure as failure:
        failure.forecast = Ensemble(layout.masked(failure.forecast.members))
        raise
    if layout.is_masked is None:
        return moved
    noise_free = moved.noise_free
    if noise_free is not None:
        noise_free = layout.masked(noise_free)
    covariance = moved.noise_covariance
    if covariance is not None:
        has_noise = ~layout.is_masked[: moved.members.shape[1]]
        if covariance.ndim == 2:
            has_noise = np.outer(has_noise, has_noise)
        covariance = covariance * has_noise
    return Ensemble(layout.masked(moved.members), None, noise_free, covariance)


def masked_prior(layout: Layout, prior: Ensemble | ArrayLike) -> Ensemble:
    """Checked, and with fill values. Cells that are NaN in every member join the layout's mask."""
    if not isinstance(prior, Ensemble):
        prior = Ensemble(as_floats(prior, "The prior"))
    n, width = prior.members.shape
    if n and layout.own <= width <= layout.size:  # any other shape is refused later
        states = prior.members[:, : layout.own]
        is_blank = np.asarray(np.isnan(states).all(axis=0) & (layout.space is not None))
        layout.mask(is_blank, states)
        if layout.is_masked is not None:
            prior = dataclasses.replace(prior, members=layout.masked(prior.members))
    return as_ensemble(prior)


def _segments(layout: Layout, model: ForecastModel, t0: float, t1: float) -> list[_Segment]:
    """Perturbations are renewed at the forcing's own times, so that observations have no say in it."""
    forcing = inner_model(model).forcing
    if forcing is None or not layout.perturbations or len(forcing.times) < 2 or t1 == t0:
        return [_Segment(t0, t1, 0.0)]
    shortest = min(p.correlation_time for p in layout.perturbations)
    spacing = forcing.times[1] - forcing.times[0]
    slack = 1e-6 * spacing
    renewals = forcing.times[:: max(1, int(shortest / _RENEWALS / spacing))]
    first, stop = np.searchsorted(renewals, [t0 - slack, t1 - slack])
    # Each renewal within this forecast → the time since the one before.
    elapsed = {
        float(renewals[k]): float(renewals[k] - renewals[k - 1]) for k in range(max(first, 1), stop)
    }
    at_the_start = 0.0
    if elapsed and min(elapsed) < t0 + slack:
        at_the_start = elapsed.pop(min(elapsed))
    edges = itertools.pairwise([t0, *elapsed, t1])
    return [_Segment(start, end, elapsed.get(start, at_the_start)) for start, end in edges]
