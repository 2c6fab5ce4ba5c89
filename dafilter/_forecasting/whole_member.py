"""Forecast whole members, which hold more than a model takes: outputs, and perturbations."""

import dataclasses
import itertools

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.model import ForecastModel, MemberFailure, with_parameters, without_noise
from dafilter._numerics.covariance import with_variances
from dafilter._state.estimation import Estimating, inner_model, stratified_draws
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, as_floats
from dafilter._support.streams import stream

_RENEWALS = 5  # in a correlation time, if the forcing has that many rows


def completed(layout: Layout, model: ForecastModel, prior: Array, seed: int) -> Array:
    """Whole members from a prior that may lack all but the model's own components.

    Its outputs are placeholders until `with_outputs` or a forecast.
    """
    (n, width), outputs = prior.shape, layout.observable - layout.own
    if isinstance(model, Estimating) and width == layout.own:
        drawn = stratified_draws(model.priors, n, stream(seed, "parameters"))
        prior = np.hstack([prior, drawn])
    if prior.shape[1] == layout.own + len(layout.parameters) < layout.size:
        rng, blank = stream(seed, "forcing"), np.ones((n, outputs))
        changes = [p.renewed(np.ones(n), np.inf, rng) for p in layout.perturbations]
        prior = np.column_stack([prior[:, : layout.own], blank, prior[:, layout.own :], *changes])
    layout.require_members(prior.shape)
    return prior


def with_outputs(layout: Layout, model: ForecastModel, members: Array, time: float) -> Array | None:
    """At the start. None if only a forecast can give them."""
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
    if layout.size == model.size:
        return _advanced(layout, model, members, t0, t1, rng, is_noisy)
    first = layout.first_perturbation
    changes, legs = members[:, first:].copy(), _legs(layout, model, t0, t1)
    failure, failed = None, np.zeros(len(members), bool)
    for start, end, elapsed in legs:
        for k, perturbation in enumerate(layout.perturbations if elapsed else ()):
            changes[:, k] = perturbation.renewed(changes[:, k], elapsed, rng if is_noisy else None)
        own = {
            p.name: column for p, column in zip(layout.perturbations, changes.T.copy(), strict=True)
        }
        taken = np.hstack([members[:, : layout.own], members[:, layout.observable : first]])
        try:
            moved = _advanced(
                layout,
                with_parameters(model, own) if own else model,
                taken,
                start,
                end,
                rng,
                is_noisy,
            )
        except MemberFailure as error:  # the others must still get to the end
            failure, moved = failure or error, error.forecast
        is_lost = np.asarray(~np.isfinite(moved.members).all(axis=1))
        failed |= is_lost
        members = np.where(is_lost[:, None], members, np.hstack([moved.members, changes]))
    members[failed] = np.nan
    if failure is not None:
        failure.forecast = Ensemble(members)
        raise failure
    if len(legs) > 1 or moved.noise_free is None or moved.noise_covariance is None:
        return Ensemble(members)
    covariance = with_variances(moved.noise_covariance, first, np.zeros(changes.shape[1]))
    return Ensemble(members, None, np.hstack([moved.noise_free, changes]), covariance)


def _advanced(
    layout: Layout,
    model: ForecastModel,
    members: Array,
    t0: float,
    t1: float,
    rng: np.random.Generator,
    is_noisy: bool,
) -> Ensemble:
    members = layout.unmasked(members)
    try:
        moved = (
            model.forecast(members, t0, t1, rng)
            if is_noisy
            else Ensemble(without_noise(model, members, t0, t1, rng))
        )
    except MemberFailure as failure:
        failure.forecast = Ensemble(layout.masked(failure.forecast.members))
        raise
    if layout.is_masked is None:
        return moved
    noise_free, covariance = moved.noise_free, moved.noise_covariance
    noise_free = None if noise_free is None else layout.masked(noise_free)
    if covariance is not None:
        is_kept = ~layout.is_masked[: moved.members.shape[1]]
        covariance = covariance * (np.outer(is_kept, is_kept) if covariance.ndim == 2 else is_kept)
    return Ensemble(layout.masked(moved.members), None, noise_free, covariance)


def masked_prior(layout: Layout, prior: Ensemble | ArrayLike) -> Ensemble:
    """Checked, and with the stand-ins. Cells that are NaN in every member join the layout's mask."""
    given = prior if isinstance(prior, Ensemble) else Ensemble(as_floats(prior, "The prior"))
    if layout.own <= given.members.shape[1] <= layout.size and len(given.members):
        own = given.members[:, : layout.own]
        is_blank = np.asarray(np.isnan(own).all(axis=0) & (layout.space is not None))
        layout.mask(is_blank, own)
        if layout.is_masked is not None:
            given = dataclasses.replace(given, members=layout.masked(given.members))
    return as_ensemble(given)


def _legs(
    layout: Layout, model: ForecastModel, t0: float, t1: float
) -> list[tuple[float, float, float]]:
    """(start, end, the time since the perturbations were last renewed, or 0 if they are not due).

    They are renewed at the forcing's own times, so that the observations have no say in it.
    """
    forcing = inner_model(model).forcing
    if forcing is None or not layout.perturbations or len(forcing.times) < 2 or t1 == t0:
        return [(t0, t1, 0.0)]
    shortest = min(p.correlation_time for p in layout.perturbations)
    spacing = forcing.times[1] - forcing.times[0]
    knots, slack = forcing.times[:: max(1, int(shortest / _RENEWALS / spacing))], 1e-6 * spacing
    first, stop = np.searchsorted(knots, [t0 - slack, t1 - slack])
    due = {float(knots[k]): float(knots[k] - knots[k - 1]) for k in range(max(first, 1), stop)}
    at_the_start = due.pop(min(due)) if due and min(due) < t0 + slack else 0.0
    edges = itertools.pairwise([t0, *due, t1])
    return [(start, end, due.get(start, at_the_start)) for start, end in edges]
