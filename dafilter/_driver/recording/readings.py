"""What the sensors were expected to read, errors included: in the cycles, and in a free forecast."""

from collections.abc import Iterator

import numpy as np

from dafilter._driver.ahead.readings import (
    Prediction,
    generator_at,
    ordered_draws,
    quantiles_of,
    with_errors,
)
from dafilter._driver.batch import Batch
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector, GatheredRows
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterError
from dafilter._support.streams import stream


def predictions_in(layout: Layout, outcome: Outcome) -> Iterator[tuple[Batch, Prediction]]:
    """For each row of the cycle's window."""
    first = 0
    for row in outcome.window.rows:
        values = outcome.predictions[:, first : first + len(row.values)]
        first += len(row.values)
        yield row, Prediction.of(layout, outcome.forecast, row, values)


class ReadingsOfMembers(Collector):
    """One reading for each forecast member that is stored, so that it can be scored as it is."""

    def __init__(self, layout: Layout, seed: int, thinning: int) -> None:
        self._layout = layout
        self._thinning = thinning
        self._rng: np.random.Generator | None = stream(seed, "readings")
        self._cycle = 0
        self._rows = GatheredRows()

    def add(self, outcome: Outcome) -> None:
        is_stored = self._cycle % self._thinning == 0
        self._cycle += 1
        if self._rng is None or not is_stored:
            return
        members = np.arange(len(outcome.predictions))
        try:
            readings = np.hstack(
                [
                    with_errors(self._layout, row, prediction, members, self._rng)
                    for row, prediction in predictions_in(self._layout, outcome)
                ]
            )
        except DafilterError:  # a law need not be able to draw, and the scores then do without
            readings = np.full(outcome.predictions.shape, np.nan)
        self._rows.add({"forecast_readings": readings})

    def take(self) -> Block:
        return self._rows.take()

    def state(self) -> Tree:
        return {"readings_rng": self._rng and self._rng.bit_generator.state}

    def restore(self, state: Tree) -> None:
        self._cycle = state["count"]
        self._rows = GatheredRows(-(-self._cycle // self._thinning))
        if self._rng is not None and state.get("readings_rng"):
            self._rng.bit_generator.state = state["readings_rng"]
        else:  # the stored cycles have none
            self._rng = None


class ReadingsAhead(Collector):
    """The mean and the quantiles of each sensor's reading, in the rows of a free forecast."""

    def __init__(self, layout: Layout, seed: int, levels: Array, first: int) -> None:
        self._layout = layout
        self._seed = seed
        self._levels = levels
        self._rows = GatheredRows(first)

    def add(self, outcome: Outcome) -> None:
        ((row, prediction),) = predictions_in(self._layout, outcome)
        rng = generator_at(self._seed, "readings", row.time)
        try:
            draws, mean = ordered_draws(self._layout, row, prediction, rng)
            quantiles = quantiles_of(draws, self._levels)
        except DafilterError:  # a law need not be able to draw
            mean = prediction.weights @ prediction.values
            quantiles = np.full((len(mean), len(self._levels)), np.nan)
        self._rows.add({"predicted_mean": mean, "predicted_quantile": quantiles})

    def take(self) -> Block:
        return self._rows.take()

    def is_full(self) -> bool:
        return self._rows.is_full()

    def restore(self, state: Tree) -> None:
        """It comes after the last checkpoint."""
