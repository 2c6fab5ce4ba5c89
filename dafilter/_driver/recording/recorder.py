"""Collect what each cycle produced into blocks of bounded size."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dafilter._analysis.periodic import circle_of
from dafilter._analysis.sensor_parameters import predictions as predicted_by
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, censored_sides, has_fixed_variances
from dafilter._driver.batch import Batch
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import BLOCK_BYTES, Collector
from dafilter._driver.stretch import Stretch
from dafilter._numerics.circle import Circle
from dafilter._numerics.weights import equal_weights, moments_into
from dafilter._series.observations import Flag
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import VARIABLES, Block, Rows
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._tuning.inflation import FACTORS

_BLOCK_ROWS = 5000
_IS_ABSENT = np.isin(list(Flag), (Flag.MISSING, Flag.INVALID, Flag.WITHDRAWN))


class _Tables(dict[str, NDArray[Any]]):
    """Buffers that come into being when they are first written to."""

    def __init__(self, rows: int, sizes: dict[str, int]) -> None:
        self.rows = rows
        self.sizes = sizes

    def __missing__(self, name: str) -> NDArray[Any]:
        variable = VARIABLES.get(name, VARIABLES["log_evidence"])
        shape = [self.rows, *(self.sizes[dimension] for dimension in variable.dimensions[1:])]
        self[name] = variable.blank(shape)
        return self[name]

    def widen(self, slots: int) -> None:
        """Make room for a fuller window than any so far."""
        narrow = {
            name: t
            for name, t in self.items()
            if name in VARIABLES and "obs" in VARIABLES[name].dimensions
        }
        self.sizes["obs"] = slots
        for name, table in narrow.items():
            del self[name]
            self[name][:, : table.shape[1]] = table


class _Errors(NamedTuple):
    """What an error law says once for all the cycles that share it."""

    law: ErrorLaw | None
    sensors: int
    circle: Circle | None
    variances: Array | None  # None if they depend on the predictions

    @classmethod
    def of(cls, batch: Batch) -> "_Errors":
        law = batch.error
        count = len(batch.values)
        variances = None
        if not count:
            variances = np.zeros(0)
        elif has_fixed_variances(law):
            variances = law.variance(np.zeros(count))
        return cls(law, count, circle_of(law, count), variances)


def rmse_of(layout: Layout, means: Array, truth: Array) -> Array:
    """Over the model's own components, which are the last axis."""
    padded = np.zeros(means.shape)
    padded[..., : layout.own] = truth[..., : layout.own]
    if layout.circle:
        means = layout.circle.near(means, padded)
    errors = (means - padded)[..., : layout.own]
    if layout.is_masked is not None:
        errors = errors[..., ~layout.is_masked[: layout.own]]
    return np.sqrt((errors**2).mean(axis=-1))


def unmasked(layout: Layout, block: Block) -> Block:
    """Masked cells as the model has them. They have no spread, or NaN."""
    is_masked = layout.is_masked
    if is_masked is not None:
        for name, (_, values) in block.items():
            if name in VARIABLES and VARIABLES[name].dimensions[-1] == "state":
                is_level = name.endswith(("mean", "ensemble", "truth"))
                values[..., is_masked] = layout.masked_values[is_masked] * is_level
    return block


class Recorder(Collector):
    """Fills one block at a time. Every `thinning`-th ensemble is kept, or none for 0.

    Attributes:
        row_bytes: about what one cycle adds to the result.
        capacity: the cycles in a full block.
        first: the cycle with which the present block begins.
        rows: the cycles that it holds so far.
    """

    sees_free_forecast = True

    def __init__(
        self,
        sizes: dict[str, int],
        thinning: int,
        weighted: bool,
        layout: Layout,
        rows_at_once: int,
    ) -> None:
        self._bounds = (layout.lower, layout.upper) if layout.is_bounded else None
        self.layout = layout
        self.sizes = sizes
        self.thinning = thinning
        self.weighted = weighted
        ensembles = 2 * sizes["member"] / thinning if thinning else 0
        self.row_bytes = 8 * (sizes["state"] * (6 + ensembles) + 6 * sizes["obs"] * rows_at_once)
        self.capacity = int(np.clip(BLOCK_BYTES / self.row_bytes, 1, _BLOCK_ROWS))
        self.first = 0
        self.rows = 0
        self._ensemble_rows = 0
        self._equal_weights = equal_weights(sizes["member"])
        self._errors = _Errors(None, 0, None, None)
        self._tables, self._ensembles = self._empty_tables()

    def _empty_tables(self) -> tuple[_Tables, _Tables]:
        """Those with a row for each cycle, and those with one for each stored ensemble."""
        ensembles = self._ensembles_in(self.capacity)
        return _Tables(self.capacity, self.sizes), _Tables(ensembles, self.sizes)

    def _ensembles_in(self, cycles: int) -> int:
        return math.ceil(cycles / (self.thinning or 1))

    def make_room_for(self, cycles: int) -> None:
        """Change the `capacity`, between two blocks."""
        self.capacity = max(cycles, 1)
        self._tables, self._ensembles = self._empty_tables()

    def is_full(self) -> bool:
        return self.rows == self.capacity

    def restore(self, state: Tree) -> None:
        self.first = state["count"]

    def add(self, outcome: Outcome) -> None:
        batch = outcome.batch
        forecast = outcome.forecast
        analysis = outcome.joint.analysis
        posterior = analysis.ensemble
        tables = self._tables
        row = self.rows
        if analysis.diagnostics:
            self._add_diagnostics(row, analysis.diagnostics)
            if "inflation" in analysis.diagnostics and FACTORS in posterior.memory:
                tables["local_inflation"][row] = posterior.memory[FACTORS]
        tables["time"][row] = batch.time
        tables["log_evidence"][row] = analysis.log_evidence
        if batch.truth is not None:
            tables["truth"][row, : len(batch.truth)] = batch.truth

        before = self._equal_weights if forecast.log_weights is None else forecast.weights
        after = self._equal_weights if posterior.log_weights is None else posterior.weights
        if outcome.moments is None:
            self._add_moments(tables["forecast_mean"], tables["forecast_spread"], forecast, before)
        else:
            tables["forecast_mean"][row], tables["forecast_spread"][row] = outcome.moments
        self._add_moments(tables["analysis_mean"], tables["analysis_spread"], posterior, after)
        if self._bounds:  # rounding can take a mean past them, and the operator is called with it
            tables["analysis_mean"][row].clip(*self._bounds, out=tables["analysis_mean"][row])
        if batch.wanted is not None and batch.series.sensors is not None:
            self._add_no_observations()  # a forecast of all sensors need not fit a network's slots
        else:
            self._add_observations(batch, outcome.predictions, before, outcome.fitted)
        if self.thinning and (self.first + row) % self.thinning == 0:
            self._add_members(self._ensemble_rows, batch.time, forecast.members, posterior.members)
            self._add_weights(self._ensemble_rows, before, after)
            self._ensemble_rows += 1
        self.rows += 1

    def add_stretch(self, stretch: Stretch) -> None:
        """What `add` does for each of its cycles, which are plain and must fit into the block."""
        tables = self._tables
        batches = stretch.batches
        first = self.rows
        rows = slice(first, first + len(batches))
        for row, diagnostics in enumerate(stretch.diagnostics, first):
            if diagnostics:
                self._add_diagnostics(row, diagnostics)
        tables["time"][rows] = [batch.time for batch in batches]
        tables["log_evidence"][rows] = stretch.log_evidences
        if batches[0].truth is not None:
            tables["truth"][rows] = [batch.truth for batch in batches]
        for mean, spread, stack in (
            ("forecast_mean", "forecast_spread", stretch.forecasts),
            ("analysis_mean", "analysis_spread", stretch.analyses),
            ("innovation", "predicted_spread", stretch.predictions),
        ):
            moments_into(tables[mean], tables[spread], first, stack, self._equal_weights)

        # One row at a time, since a product's last bits may depend on the number of rows.
        means = tables["analysis_mean"][rows, None].copy()
        fitted = tables["analysis_residual"][rows, None]
        for row, mean_row in enumerate(means):
            fitted[row] = batches[0].operator(mean_row)
        tables["observation"][rows] = [batch.values for batch in batches]
        tables["observation_flag"][rows] = [batch.flags for batch in batches]
        tables["observation_error"][rows] = _Errors.of(batches[0]).variances

        if self.thinning:
            kept = slice(-(self.first + first) % self.thinning, None, self.thinning)
            times = tables["time"][rows][kept]
            places = slice(self._ensemble_rows, self._ensemble_rows + len(times))
            self._add_members(places, times, stretch.forecasts[kept], stretch.analyses[kept])
            self._add_weights(places, self._equal_weights, self._equal_weights)
            self._ensemble_rows += len(times)
        self.rows += len(batches)

    def _add_diagnostics(self, row: int, diagnostics: dict[str, float]) -> None:
        tables = self._tables
        for name, value in diagnostics.items():
            if name not in tables and (name in VARIABLES or not name.isidentifier()):
                raise InputError(f"A diagnostic cannot be called {name!r}. Rename it.")
            tables[name][row] = value

    def _add_moments(
        self, means: Array, spreads: Array, ensemble: Ensemble, weights: Array
    ) -> None:
        members = ensemble.members
        circle = self.layout.circle
        if circle:
            members = circle.unwrapped(members, weights)
        moments_into(means, spreads, self.rows, members[None], weights)
        if circle:
            means[self.rows] = circle.wrapped(means[self.rows])

    def _add_members(self, rows: int | slice, times: Any, forecast: Array, analysis: Array) -> None:
        tables = self._ensembles
        tables["forecast_ensemble"][rows] = forecast
        tables["analysis_ensemble"][rows] = analysis
        if self.thinning > 1:
            tables["ensemble_time"][rows] = times

    def _add_weights(self, rows: int | slice, before: Array, after: Array) -> None:
        if self.weighted:
            self._ensembles["forecast_weight"][rows] = before
            self._ensembles["analysis_weight"][rows] = after

    def _add_no_observations(self) -> None:
        names = "observation", "innovation", "analysis_residual", "predicted_spread"
        for name in (*names, "observation_error"):
            self._tables[name][self.rows] = np.nan
        self._tables["observation_flag"][self.rows] = Flag.MISSING
        self._tables["sensor_index"][self.rows] = -1

    def _add_observations(
        self, batch: Batch, predictions: Array, weights: Array, fitted: Array | None
    ) -> None:
        """Until `take`, the innovation and the residual hold predictions, and the error a variance.

        Finishing them for a whole block at once is much faster.
        """
        tables = self._tables
        row = self.rows
        count = len(batch.values)
        if count > self.sizes["obs"]:
            tables.widen(count)
        errors = self._errors
        if batch.error is not errors.law or count != errors.sensors:
            errors = self._errors = _Errors.of(batch)
        if fitted is None:
            fitted = self._predicted_by_the_mean(batch)
        if errors.circle:
            fitted = errors.circle.near(fitted, batch.values)
        means = tables["innovation"]
        moments_into(means, tables["predicted_spread"], row, predictions[None], weights)
        variances = errors.variances
        if variances is None:
            variances = batch.error.variance(means[row, :count])
        slots = row if count == means.shape[1] else (row, slice(count))  # the first is quicker
        tables["analysis_residual"][slots] = fitted
        tables["observation"][slots] = batch.values
        tables["observation_flag"][slots] = batch.flags
        tables["observation_error"][slots] = variances

        # These variables exist only in a run whose observations have such things.
        if batch.variances is not None:
            tables["given_error_variance"][row, :count] = batch.variances
        if batch.sensors is not None:
            tables["sensor_index"][row, :count] = batch.sensors
        if batch.marks is not None:
            expected = np.where(batch.marks == Flag.WITHDRAWN, Flag.MISSING, Flag.USED)
            is_marked = (batch.marks > 0) & (batch.flags == expected)
            tables["observation_flag"][row, :count][is_marked] = batch.marks[is_marked]
        if batch.times is not None:
            tables["observation_time"][row, :count] = batch.times
        if batch.spans is not None:
            tables["observation_span"][row, :count] = np.where(batch.is_scored, batch.spans, np.nan)
        sides = censored_sides(batch.error, batch.values) if count else None
        if sides is not None:
            tables["censored"][row, :count] = np.where(sides == 0, np.nan, sides)

    def _predicted_by_the_mean(self, batch: Batch) -> Array:
        layout = self.layout
        mean = self._tables["analysis_mean"][self.rows : self.rows + 1].copy()
        if layout.own < layout.observable:  # outputs that are not known yet get a placeholder
            mean[np.isnan(mean)] = 1.0
        return predicted_by(layout, batch.operator, mean)[0]

    def take(self) -> Block:
        """The rows so far, with all that can be derived from them at once."""
        if not self.rows:
            return {}
        tables = {name: table[: self.rows] for name, table in self._tables.items()}
        _finish_observations(tables)
        if "truth" in tables:
            for stage in ("forecast", "analysis"):
                means = tables[f"{stage}_mean"]
                tables[f"rmse_{stage}"] = rmse_of(self.layout, means, tables["truth"])
        block = {name: Rows(self.first, values) for name, values in tables.items()}
        for name, table in self._ensembles.items():
            block[name] = Rows(self._ensembles_in(self.first), table[: self._ensemble_rows])
        self.first += self.rows
        self.rows = 0
        self._ensemble_rows = 0
        self._tables, self._ensembles = self._empty_tables()
        return unmasked(self.layout, block)


def _finish_observations(tables: dict[str, NDArray[Any]]) -> None:
    """Turn predictions into differences from the observations, and variances into deviations."""
    is_absent = _IS_ABSENT[tables["observation_flag"]]
    is_limit = abs(tables.get("censored", 0)) == 1  # which is no measure of the forecast's error
    is_blank = is_absent | is_limit | ~np.isfinite(tables["innovation"])
    for name in ("innovation", "analysis_residual"):
        np.subtract(tables["observation"], tables[name], out=tables[name])
        tables[name][is_blank] = np.nan
    errors = tables["observation_error"]
    errors[is_absent] = np.nan
    np.sqrt(errors, out=errors)
