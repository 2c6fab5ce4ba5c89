"""A fixed-lag ensemble smoother that works with any filter.

Each analysis corrects the earlier ones by regression through the forecasts between them: the
Rauch-Tung-Striebel form, whose mean equals the ensemble Kalman smoother's (Raanes 2016). It needs
only moments, so rotation, resampling and weights do not disturb it.
"""

from typing import Any

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector
from dafilter._numerics.linalg import left_singular
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block, Rows
from dafilter._support.arguments import Array

_SMALLEST_SINGULAR_VALUE = 1e-7


class Smoother(Collector):
    """Holds the last `lag` analyses. Each entry of `window` is replaced, never changed.

    An entry's state is `mean` + c · `basis` + an independent rest whose variance is `rest`, where
    c are whitened coordinates of the newest analysis.
    """

    def __init__(self, lag: int, scored: int) -> None:
        self.lag, self.scored = lag, scored
        self.window: list[Tree] = []
        self.first = 0  # the cycle of the oldest entry that has not been taken
        self._frame: Array | None = None  # the newest analysis' coordinates, one member a row
        self._finished: list[Tree] = []

    def add(self, outcome: Outcome) -> None:
        forecast, posterior, truth = (
            outcome.forecast,
            outcome.analysis.ensemble,
            outcome.batch.truth,
        )
        frame, basis, _ = _factorised(posterior)
        if self._frame is not None:
            seen, _, whiten = _factorised(forecast)
            link = seen.T @ self._frame  # from the forecast's coordinates to the last analysis'
            shift, carried = (posterior.mean - forecast.mean) @ whiten @ link, basis @ whiten @ link
            values, vectors = np.linalg.eigh(np.eye(link.shape[1]) - link.T @ link)
            lost = (vectors * np.sqrt(values.clip(0))).T  # what the forecast does not remember
            self.window = [
                entry
                | {
                    "mean": entry["mean"] + shift @ entry["basis"],
                    "basis": carried @ entry["basis"],
                    "rest": entry["rest"] + ((lost @ entry["basis"]) ** 2).sum(axis=0),
                }
                for entry in self.window
            ]
        newest = {
            "mean": posterior.mean,
            "basis": basis,
            "rest": 0 * posterior.mean,
            "truth": truth,
        }
        self.window, self._frame = [*self.window, newest], frame
        if len(self.window) > self.lag:
            self._finished.append(self._summary(self.window[0]))
            self.window = self.window[1:]

    def take(self) -> Block:
        """The finished rows, then those in the window as they stand; later blocks replace these."""
        block = self._block([*self._finished, *map(self._summary, self.window)])
        self.first, self._finished = self.first + len(self._finished), []
        return block

    def state(self) -> Tree:
        return {"smoother": {"window": self.window, "frame": self._frame, "first": self.first}}

    def restore(self, state: Tree) -> None:
        own = state["smoother"]
        self.window, self._frame, self.first = own["window"], own["frame"], own["first"]

    def _summary(self, entry: Tree) -> dict[str, Any]:
        row = {
            "smoothed_mean": entry["mean"],
            "smoothed_spread": np.sqrt(entry["rest"] + (entry["basis"] ** 2).sum(axis=0)),
        }
        if entry["truth"] is not None:
            errors = entry["mean"][: self.scored] - entry["truth"][: self.scored]
            row["rmse_smoothed"] = np.sqrt((errors**2).mean())
        return row

    def _block(self, rows: list[Tree]) -> Block:
        names = rows[0] if rows else ()
        return {name: Rows(self.first, np.array([row[name] for row in rows])) for name in names}


def _factorised(ensemble: Ensemble) -> tuple[Array, Array, Array]:
    """(frame, basis, whiten): the weighted anomalies are frame · basis, and basis · whiten = I."""
    weights = ensemble.weights
    scale = np.sqrt(weights / max(1 - float(weights @ weights), 1e-12))
    anomalies = (ensemble.members - ensemble.mean) * scale[:, None]
    spread = np.sqrt((anomalies**2).sum(axis=0))
    spread = np.where(spread > 1e-13 * abs(ensemble.mean), spread, np.inf)  # constants drop out
    values, frame = left_singular(anomalies / spread)
    kept = values > _SMALLEST_SINGULAR_VALUE * values[0]
    frame = np.ascontiguousarray(frame[:, kept])
    basis = frame.T @ anomalies
    return frame, basis, (basis / spread**2 / values[kept, None] ** 2).T
