"""How the filter's forecasts would change with each weight of a correction.

The sensitivities of the mean go through each forecast by differences of the model, and through each
analysis by the ensemble's Kalman gain. That is the two-stage filter of Friedland (1969): it gives what
carrying the weights in the state would, but needs no more members. The sensitivities only steer the
search, so it does no harm that they are approximate for a filter that is not Kalman's.
"""

from __future__ import annotations

import itertools

import numpy as np

from dafilter._analysis.chosen_domains import residuals_and_domains
from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.ensemble import Ensemble
from dafilter._driver.learning.fitting import place_features
from dafilter._driver.loop import Outcome
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.correction.correction import Correction
from dafilter._localisation.domains import LocalDomains
from dafilter._series.observations import Flag
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DafilterError

_NUDGE = 0.01  # of the ensemble's spread
_NOISY_NUDGE = 0.3  # for a model that draws its own noise, which may make it jump
_COPIES = 10  # of the table, alive at once
_MEMORY = 30  # cycles
_GROSS = 4.0  # standard deviations, beyond which an innovation counts for no more


def mean_of(layout: Layout, ensemble: Ensemble) -> Array:
    members = np.nan_to_num(ensemble.members, nan=1.0)  # outputs may not be known yet
    if layout.circle is None:
        return ensemble.weights @ members
    return layout.circle.wrapped(ensemble.weights @ layout.circle.unwrapped(members))


class Sensitivities:
    """Those to the weights of the `blank`, and last to a factor on the `present` correction.

    Attributes:
        table: (weights + 1, d), on the scale of the updates.
    """

    def __init__(self, stepper: Stepper, blank: Correction, present: Correction | None) -> None:
        self._stepper = stepper
        self._layout = stepper.layout
        self._blank = blank
        self._present = present
        self._places = [place_features(blank, stencil) for stencil in blank.stencils]
        weights = sum(
            (own.basis(own.basis.centres[:1]).shape[1] + places.shape[1]) * stencil.targets.shape[1]
            for own, places, stencil in zip(
                blank.regressions, self._places, blank.stencils, strict=True
            )
        )
        needed = 8.0 * _COPIES * weights * (self._layout.size + weights)
        require_memory(needed, "Learning the correction", "Use a coarser grid, or leave it out")
        self._draws_noise: bool | None = None
        state = mean_of(self._layout, stepper.ensemble)
        self.table = 0 * self._kicks(state, np.zeros((1, len(blank.drivers))))
        self._usual_square = 1.0
        self._earlier = self.table
        self._spread = np.ones(self._layout.size)

    def forecast(self, time: float) -> None:
        """Before the stepper's own forecast to this time."""
        stepper, blank, layout = self._stepper, self._blank, self._layout
        self._earlier = self.table
        if time == stepper.time:
            return
        state = mean_of(layout, stepper.ensemble)
        spread = np.nan_to_num(self._scaled(stepper.ensemble.members, state).std(axis=0))
        self._spread = spread + 1e-6 * abs(self._scaled(state[None], state)[0]) + 1e-100
        for start, end in itertools.pairwise(blank.edges(stepper.time, time)):
            driven = blank.driven(inner_model(stepper.model), (start + end) / 2, 1, blank.drivers)
            length = (end - start) / (1 + blank.is_split)
            kicks = self._kicks(state, driven)
            if blank.is_split:
                self.table = self.table + length * kicks
            state = self._carry(state, start, end)
            if blank.is_split:
                kicks = self._kicks(state, driven)
            lengths = np.where(np.arange(layout.size) < layout.own, length, blank.step)
            self.table = self.table + lengths * kicks

    def analyse(self, outcome: Outcome) -> tuple[Array, Array] | None:
        """Returns the whitened sensitivities (weights + 1, p) of the predictions, and innovations."""
        forecast = outcome.forecast
        try:
            seen, innovations, anomalies = self._standardised(outcome)
        except DafilterError:  # as for the logarithm of a prediction of zero
            return None
        roots = np.sqrt(forecast.weights / max(1 - (forecast.weights**2).sum().item(), 1e-9))
        roots = roots[:, None] * max(outcome.joint.analysis.diagnostics.get("inflation", 1.0), 1.0)
        states = self._scaled(forecast.members, mean_of(self._layout, forecast))
        states = np.nan_to_num(states - forecast.weights @ states) * roots
        anomalies = anomalies * roots
        local = residuals_and_domains(outcome.joint)
        if local is None:
            _, lengths, axes = np.linalg.svd(anomalies, full_matrices=False)
            shrinking = 1 - 1 / np.sqrt(1 + lengths**2)

            def whitened(rows: Array) -> Array:
                return np.asarray(rows - rows @ axes.T * shrinking @ axes)

            seen, innovations = whitened(seen), whitened(innovations)
            self.table = self.table - seen @ (whitened(anomalies).T @ states)
        else:
            self.table = self.table.copy()
            for domains in local[1]:
                _update_locally(self.table, seen, states, anomalies, domains)
            deviations = np.sqrt(1 + (anomalies**2).sum(axis=0))
            seen, innovations = seen / deviations, innovations / deviations
        # While the model is far off, all the innovations are large, and none is an outlier.
        limit = _GROSS * np.sqrt(max(self._usual_square, 1.0))
        innovations = innovations.clip(-limit, limit)
        self._usual_square += ((innovations**2).mean() - self._usual_square) / _MEMORY
        return seen, innovations

    def _standardised(self, outcome: Outcome) -> tuple[Array, Array, Array]:
        """In units of the errors: the predictions' sensitivities, the innovations and the anomalies."""
        batch, weights = outcome.batch, outcome.forecast.weights
        is_used = batch.flags == Flag.USED
        state = mean_of(self._layout, outcome.forecast)
        changes = self._changes_in_readings(outcome, state, self.table)
        if batch.spans is not None:  # as if the span had been the last forecast
            earlier = self._changes_in_readings(outcome, state, self._earlier)
            is_sum = np.array(batch.series.statistics)[batch.sensor_indices] == "sum"
            over_span = (changes + earlier) / 2 * np.where(is_sum, batch.spans, 1.0)
            changes = np.where(batch.spans > 0, over_span, changes)
        changes = np.nan_to_num(changes[:, is_used])
        predicted = outcome.predictions[:, is_used]
        mean = weights @ predicted
        likelihood = batch.likelihood()
        deviations = np.sqrt(likelihood.error.variance(mean))
        sizes = 1e-4 / np.maximum(abs(changes / deviations).max(axis=1, keepdims=True), 1e-300)
        rows = np.vstack([predicted, mean, mean + sizes * changes])
        residuals = likelihood.error.standardise(likelihood.y, rows)[0]
        own, centre, nudged = np.split(residuals, [len(predicted), len(predicted) + 1])
        return (nudged - centre) / sizes, -(weights @ own), own - weights @ own

    def _changes_in_readings(self, outcome: Outcome, state: Array, table: Array) -> Array:
        sizes, members = self._nudged(state, table, _NUDGE)
        readings = predictions(self._layout, outcome.batch.operator, members)
        return np.asarray((readings[1:] - readings[0]) / sizes)

    def _kicks(self, state: Array, driven: Array) -> Array:
        """Like the table: the rates that each weight adds."""
        blank, layout = self._blank, self._layout
        own = state[None, : layout.own]
        parts = []
        for k, inputs in enumerate(blank.inputs(own, driven)):
            regression = blank.regressions[k]
            features = regression.basis((inputs[0] - regression.mean) / regression.scale)
            features = np.hstack([features, self._places[k]])
            for cells in blank.stencils[k].targets.T:
                parts.append(np.zeros((features.shape[1], layout.size)))
                parts[-1][:, cells] = features.T
        parts.append(np.zeros((1, layout.size)))
        if self._present is not None:
            parts[-1][:, : layout.observable] = self._present.rates(own, driven)
        kicks = np.vstack(parts)
        for components, _ in layout.sums if layout.transform.is_identity else ():
            kicks[:, components] -= kicks[:, components].mean(axis=1, keepdims=True)
        return kicks

    def _carry(self, state: Array, t0: float, t1: float) -> Array:
        """Take the table through the model, and return where the state goes."""
        if self._draws_noise is None:
            pair = self._stepper.without_noise(np.array([state, state]), t0, t1)
            is_same = np.allclose(pair[0], pair[1], rtol=1e-9, atol=0, equal_nan=True)
            self._draws_noise = not is_same
        # Whichever are fewer are carried: the sensitivities, or the components.
        is_by_component = self._layout.size < len(self.table)
        directions = np.eye(self._layout.size) if is_by_component else self.table
        sizes, members = self._nudged(
            state, directions, _NOISY_NUDGE if self._draws_noise else _NUDGE
        )
        try:
            moved = self._moved(members, t0, t1)
        except DafilterError:
            moved = np.full(members.shape, np.nan)
        if not np.isfinite(
            moved
        ).all():  # the members' mean need not be a state that the model bears
            self.table = 0 * self.table
            return state
        scaled = self._scaled(moved, moved[0])
        carried = (scaled[1:] - scaled[0]) / sizes
        self.table = self.table @ carried if is_by_component else carried
        return np.asarray(moved[0])

    def _moved(self, members: Array, t0: float, t1: float) -> Array:
        if not self._draws_noise:
            return self._stepper.without_noise(members, t0, t1)
        # One by one, so that each meets the same random numbers.
        seed = self._stepper.count
        calls = ((row[None], t0, t1, np.random.default_rng(seed)) for row in members)
        return np.vstack([self._stepper.without_noise(*call) for call in calls])

    def _nudged(self, state: Array, directions: Array, nudge: float) -> tuple[Array, Array]:
        """How far each direction is gone along; and the state, followed by where those lead."""
        sizes = nudge / np.maximum(
            abs(directions / self._spread).max(axis=1, keepdims=True), 1e-150
        )
        steps = np.vstack([0 * state, sizes * directions])
        transform = self._layout.transform
        if transform.is_identity:
            return sizes, state + steps
        return sizes, transform.backward(transform.forward(state[None]) + steps)

    def _scaled(self, members: Array, centre: Array) -> Array:
        layout = self._layout
        if layout.circle:
            members = layout.circle.near(members, centre)
        return members if layout.transform.is_identity else layout.transform.forward(members)


def _update_locally(
    table: Array, seen: Array, states: Array, anomalies: Array, domains: LocalDomains
) -> None:
    """In place, by the gain of the local ensemble transform filter."""
    from scipy import sparse  # slow to import

    near = domains.near
    counts = np.diff(near.starts)
    if not counts.any():
        return
    is_entry = np.arange(counts.max()) < counts[:, None]
    entries = np.where(is_entry, near.starts[:-1, None] + np.arange(counts.max()), near.starts[0])
    sensors = near.targets[entries]
    local = anomalies.T[sensors]
    tapered = (local * (is_entry * near.weights[entries])[..., None]).transpose(0, 2, 1)
    gains = np.linalg.solve(np.eye(len(states)) + tapered @ local, tapered)

    components = domains.components[domains.starts[0] : domains.starts[-1]]
    owners = np.repeat(np.arange(len(counts)), np.diff(domains.starts))
    is_state = components < table.shape[1]  # the others only augment it
    components, owners = components[is_state], owners[is_state]
    values = np.einsum("nc,cnm->cm", states[:, components], gains[owners])
    starts = values.shape[1] * np.arange(len(components) + 1)
    shape = len(components), seen.shape[1]
    gain = sparse.csr_array((values.ravel(), sensors[owners].ravel(), starts), shape)
    table[:, components] -= (gain @ seen.T).T
