"""Collect what each cycle produced into blocks of bounded size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._analysis.periodic import circle_of
from dafilter._analysis.sensor_parameters import predictions as predicted_by
from dafilter._core.error_law import censored_sides
from dafilter._driver.batch import Batch
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import moments_into
from dafilter._series.observations import Flag
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import VARIABLES, Block, Rows
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._tuning.inflation import FACTORS

_BLOCK_BYTES = 8_000_000
_BLOCK_ROWS = 5000


class _Tables(dict[str, NDArray[Any]]):
    """Buffers that come into being when they are first written to."""

    def __init__(self, rows: int, sizes: dict[str, int]) -> None:
        self.rows, self.sizes = rows, sizes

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


def rmse_of(layout: Layout, means: Array, truth: Array) -> Array:
    """Over the model's own components, which are the last axis."""
    padded = np.zeros(means.shape)
    padded[..., : layout.own] = truth[..., : layout.own]
    errors = (layout.circle.near(means, padded) if layout.circle else means) - padded
    errors = errors[..., : layout.own]
    errors = errors if layout.is_masked is None else errors[..., ~layout.is_masked[: layout.own]]
    return np.sqrt((errors**2).mean(axis=-1))


def unmasked(layout: Layout, block: Block) -> Block:
    """Masked cells as the model has them. They have no spread, or NaN."""
    if (is_masked := layout.is_masked) is not None:
        for name, (_, values) in block.items():
            if name in VARIABLES and VARIABLES[name].dimensions[-1] == "state":
                is_level = name.endswith(("mean", "ensemble", "truth"))
                values[..., is_masked] = layout.masked_values[is_masked] * is_level
    return block


class Recorder(Collector):
    """Fills one block at a time. Every `thinning`-th ensemble is kept, or none for 0."""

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
        self.sizes, self.thinning, self.weighted = sizes, thinning, weighted
        ensembles = 2 * sizes["member"] / thinning if thinning else 0
        self.row_bytes = 8 * (sizes["state"] * (6 + ensembles) + 6 * sizes["obs"] * rows_at_once)
        self.capacity = int(np.clip(_BLOCK_BYTES / self.row_bytes, 1, _BLOCK_ROWS))
        self.first = 0
        self._equal = np.full(sizes["member"], 1 / sizes["member"])
        self._begin()

    def _begin(self) -> None:
        self.rows = self._kept = 0
        self._tables = _Tables(self.capacity, self.sizes)
        self._ensembles = _Tables(-(-self.capacity // (self.thinning or 1)), self.sizes)

    def is_full(self) -> bool:
        return self.rows == self.capacity

    def restore(self, state: Tree) -> None:
        self.first = state["count"]

    def add(self, outcome: Outcome) -> None:
        batch, forecast, analysis = outcome.batch, outcome.forecast, outcome.carried.analysis
        tables, row, posterior = self._tables, self.rows, analysis.ensemble
        for name, value in analysis.diagnostics.items():
            if name not in tables and (name in VARIABLES or not name.isidentifier()):
                raise InputError(f"A diagnostic cannot be called {name!r}. Rename it.")
            tables[name][row] = value
        if "inflation" in analysis.diagnostics and FACTORS in posterior.memory:
            tables["local_inflation"][row] = posterior.memory[FACTORS]
        tables["time"][row] = batch.time
        tables["log_evidence"][row] = analysis.log_evidence
        if batch.truth is not None:
            tables["truth"][row, : len(batch.truth)] = batch.truth
        before = self._equal if forecast.log_weights is None else forecast.weights
        after = self._equal if posterior.log_weights is None else posterior.weights
        if outcome.moments is None:
            self._add_moments("forecast_mean", "forecast_spread", forecast.members, before)
        else:
            tables["forecast_mean"][row], tables["forecast_spread"][row] = outcome.moments
        self._add_moments("analysis_mean", "analysis_spread", posterior.members, after)
        if self._bounds:  # rounding can take a mean past them, and the operator is called with it
            tables["analysis_mean"][row].clip(*self._bounds, out=tables["analysis_mean"][row])
        self._add_observations(batch, outcome.predictions, before, outcome.fitted)
        if self.thinning and (self.first + row) % self.thinning == 0:
            kept = self._ensembles
            kept["forecast_ensemble"][self._kept] = forecast.members
            kept["analysis_ensemble"][self._kept] = posterior.members
            if self.weighted:
                kept["forecast_weight"][self._kept] = before
                kept["analysis_weight"][self._kept] = after
            if self.thinning > 1:
                kept["ensemble_time"][self._kept] = batch.time
            self._kept += 1
        self.rows += 1

    def _add_moments(self, mean: str, spread: str, members: Array, weights: Array) -> None:
        means, circle = self._tables[mean], self.layout.circle
        members = circle.unwrapped(members, weights) if circle else members
        moments_into(means, self._tables[spread], self.rows, members, weights)
        if circle:
            means[self.rows] = circle.wrapped(means[self.rows])

    def _add_observations(
        self, batch: Batch, predictions: Array, weights: Array, fitted: Array | None
    ) -> None:
        """The error is held as a variance until `take`."""
        tables, row, count = self._tables, self.rows, len(batch.values)
        if count > self.sizes["obs"]:
            tables.widen(count)
        if fitted is None:
            mean = tables["analysis_mean"][row : row + 1]
            mean = mean.copy() if all_finite(mean) else np.where(mean == mean, mean, 1.0)
            fitted = predicted_by(self.layout, batch.operator, mean)[0]
        if circle := circle_of(batch.error, count):
            fitted = circle.near(fitted, batch.values)
        tables["analysis_residual"][row, :count] = fitted
        means = tables["innovation"]
        moments_into(means, tables["predicted_spread"], row, predictions, weights)
        tables["observation"][row, :count] = batch.values
        tables["observation_flag"][row, :count] = batch.flags
        variances = batch.error.variance(means[row, :count]) if count else 0.0
        tables["observation_error"][row, :count] = variances
        if batch.variances is not None:
            tables["given_error_variance"][row, :count] = batch.variances
        if batch.sensors is not None:
            tables["sensor_index"][row, :count] = batch.sensors
        if batch.late is not None:
            tables["observation_flag"][row, :count][batch.late & (batch.flags == Flag.USED)] = (
                Flag.LATE
            )
        if batch.times is not None:
            tables["observation_time"][row, :count] = batch.times
        if batch.spans is not None:
            tables["observation_span"][row, :count] = np.where(batch.is_scored, batch.spans, np.nan)
        if count and (sides := censored_sides(batch.error, batch.values)) is not None:
            tables["censored"][row, :count] = np.where(sides == 0, np.nan, sides)

    def take(self) -> Block:
        """The rows so far, with all that can be derived from them at once."""
        done = {name: table[: self.rows] for name, table in self._tables.items()}
        absent = np.isin(done["observation_flag"], (Flag.MISSING, Flag.INVALID))
        # A limit is no measure of the forecast's error.
        is_blank = absent | ~np.isfinite(done["innovation"]) | (abs(done.get("censored", 0)) == 1)
        for name in ("innovation", "analysis_residual"):  # until now they held the predictions
            done[name] = np.where(is_blank, np.nan, done["observation"] - done[name])
        done["observation_error"] = np.sqrt(np.where(absent, np.nan, done["observation_error"]))
        for stage in ("forecast", "analysis") if "truth" in done else ():
            done[f"rmse_{stage}"] = rmse_of(self.layout, done[f"{stage}_mean"], done["truth"])
        block = {name: Rows(self.first, values) for name, values in done.items()}
        first_kept = -(-self.first // (self.thinning or 1))
        block |= {name: Rows(first_kept, t[: self._kept]) for name, t in self._ensembles.items()}
        self.first += self.rows
        self._begin()
        return unmasked(self.layout, block)
