"""A fixed-lag ensemble smoother that works with any filter, and has no effect on it.

Without localisation, each analysis corrects the earlier ones by regression through the forecasts
between them: the Rauch-Tung-Striebel form, whose mean equals the ensemble Kalman smoother's (Raanes
2016). It needs only moments, so rotation, resampling and weights do not disturb it.

A localised filter has too few members for that regression. The earlier members then augment the
forecast in a local Kalman update on the filter's own domains, and are rotated as its members were.
"""

from typing import Any

import numpy as np

from dafilter._analysis.chosen_domains import residuals_and_domains
from dafilter._analysis.constraints import constrained
from dafilter._analysis.within import JointAnalysis
from dafilter._core.ensemble import Ensemble
from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector
from dafilter._driver.recording.recorder import rmse_of, unmasked
from dafilter._localisation.blocks import update_by_blocks
from dafilter._localisation.domains import DomainBatches, LocalDomains
from dafilter._localisation.local_kalman import NOTHING, by_sensor, update_block
from dafilter._numerics.linalg import left_singular
from dafilter._numerics.transform import Transform
from dafilter._numerics.weights import moments
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block, Rows
from dafilter._support.arguments import Array

_SMALLEST_SINGULAR_VALUE = 1e-7


class Smoother(Collector):
    """Holds the last `lag` analyses. Each entry of `window` is replaced, never changed.

    An entry's state is `mean` + c · `basis` + an independent rest whose variance is `rest`, where
    c are whitened coordinates of the newest analysis. With transforms, bounds or periods, that is on
    the transformed scale, and the entry has the `shape` of its analysis to go back with.
    """

    def __init__(self, lag: int, layout: Layout) -> None:
        self.lag = lag
        self.layout = layout
        self.window: list[Tree] = []
        self.first = 0  # the cycle of the oldest entry that has not been taken
        self._frame: Array | None = None  # the newest analysis' coordinates, one member a row
        self._finished: list[Tree] = []

    def add(self, outcome: Outcome) -> None:
        joint = outcome.joint
        forecast, posterior, transform = _on_scale(joint)
        local = residuals_and_domains(joint) if self._frame is not None else None
        if local is None:
            frame, basis = self._by_regression(forecast, posterior)
        else:
            frame, basis = self._by_domains(forecast.members, posterior.members, *local)
        self._frame = frame
        self.window = [*self.window, self._entry(outcome, posterior, basis, transform)]
        if len(self.window) > self.lag:
            self._finished.append(self._summary(self.window[0]))
            self.window = self.window[1:]

    def _entry(
        self, outcome: Outcome, posterior: Ensemble, basis: Array, transform: Transform
    ) -> Tree:
        """For the newest analysis, without the columns that augmented it."""
        size = self.layout.size
        zeros = 0 * outcome.joint.analysis.ensemble.members[0]  # NaN for outputs not known yet
        entry = {
            "mean": posterior.mean[:size] + zeros,
            "basis": basis[:, :size].copy(),
            "rest": zeros,
            "truth": outcome.batch.truth,
        }
        if self.layout.is_constrained or not self.layout.transform.is_identity:
            spread = np.where(posterior.spread > 0, posterior.spread, 1.0)
            standardised = (posterior.members - posterior.mean) / spread
            limits = transform.lower[:size], transform.upper[:size]
            entry["shape"] = [standardised[:, :size].copy(), posterior.weights, *limits]
        return entry

    def _by_regression(self, forecast: Ensemble, posterior: Ensemble) -> tuple[Array, Array]:
        """Updates the window, and returns the posterior's frame and basis."""
        frame, basis, _ = _factorised(posterior)
        if self._frame is None:
            return frame, basis
        forecast_frame, _, whiten = _factorised(forecast)
        link = (
            forecast_frame.T @ self._frame
        )  # from the forecast's coordinates to the last analysis'
        shift = (posterior.mean - forecast.mean) @ whiten @ link
        regression = basis @ whiten @ link
        values, vectors = np.linalg.eigh(np.eye(link.shape[1]) - link.T @ link)
        lost = (vectors * np.sqrt(values.clip(0))).T  # what the forecast does not remember

        def corrected(entry: Tree) -> Tree:
            return entry | {
                "mean": entry["mean"] + shift @ entry["basis"],
                "basis": regression @ entry["basis"],
                "rest": entry["rest"] + ((lost @ entry["basis"]) ** 2).sum(axis=0),
            }

        self.window = [corrected(entry) for entry in self.window]
        return frame, basis

    def _by_domains(
        self, forecast: Array, posterior: Array, residuals: Array, domains: DomainBatches
    ) -> tuple[Array, Array]:
        """Updates the window, and returns the frame and basis. The coordinates are the members."""
        n, width = forecast.shape
        size = self.layout.size
        root = np.sqrt(n - 1)
        # The forecast is augmented by the earlier anomalies, each in its own component's domain.
        earlier = [root * self._frame @ entry["basis"] for entry in self.window]
        joint = np.hstack([forecast, *earlier])
        hosts = np.concatenate([np.arange(width), np.tile(np.arange(size), len(earlier))])
        _update_by_square_root(joint, residuals, domains.with_columns(hosts))
        shifts = joint.mean(axis=0)
        anomalies = (joint - shifts) / root
        basis = (posterior - posterior.mean(axis=0)) / root
        rotation = _rotation(anomalies[:, :width], basis)

        def corrected(entry: Tree, first: int) -> Tree:
            columns = slice(first, first + size)
            mean = entry["mean"] + shifts[columns]
            return entry | {"mean": mean, "basis": rotation @ anomalies[:, columns]}

        self.window = [corrected(entry, width + k * size) for k, entry in enumerate(self.window)]
        return np.eye(n), basis

    def take(self) -> Block:
        """The finished rows, then those in the window as they stand; later blocks replace these."""
        rows = [*self._finished, *map(self._summary, self.window)]
        names = dict.fromkeys(name for row in rows for name in row)
        block = {
            name: Rows(self.first, np.array([row.get(name, np.nan) for row in rows]))
            for name in names
        }
        self.first += len(self._finished)
        self._finished = []
        return unmasked(self.layout, block)

    def state(self) -> Tree:
        first = self.first + len(self._finished)
        return {"smoother": {"window": self.window, "frame": self._frame, "first": first}}

    def restore(self, state: Tree) -> None:
        stored = state["smoother"]
        self.window = stored["window"]
        self._frame = stored["frame"]
        self.first = stored["first"]

    def _summary(self, entry: Tree) -> dict[str, Any]:
        layout = self.layout
        mean = entry["mean"]
        spread = np.sqrt(entry["rest"] + (entry["basis"] ** 2).sum(axis=0))
        if "shape" in entry:
            standardised, weights, lower, upper = entry["shape"]
            members = Transform(lower, upper).backward(mean + spread * standardised)
            members = members.clip(np.maximum(layout.lower, layout.transform.lower), layout.upper)
            if layout.sums:
                members = constrained(layout, members)[0]
            mean, spread = moments(
                layout.circle.unwrapped(members) if layout.circle else members, weights
            )
            mean = layout.circle.wrapped(mean) if layout.circle else mean
            mean = mean.clip(layout.lower, layout.upper)
        row = {"smoothed_mean": mean, "smoothed_spread": spread}
        if entry["truth"] is not None:
            row["rmse_smoothed"] = rmse_of(layout, mean, entry["truth"])
        return row


def _update_by_square_root(members: Array, residuals: Array, domains: DomainBatches) -> None:
    """The local ETKF, in place."""
    residuals = np.ascontiguousarray(residuals)
    anomalies = by_sensor(residuals)

    def update(block: Array, block_domains: LocalDomains) -> tuple[Array, dict[str, float]]:
        update_block(block, residuals, anomalies, block_domains, 0.0, NOTHING)
        return block, {}

    update_by_blocks(update, members, domains, 2e-7 * len(members))


def _on_scale(joint: JointAnalysis) -> tuple[Ensemble, Ensemble, Transform]:
    """The forecast and the analysis. A component with members at exactly zero has no logarithm."""
    transform = joint.layout.transform
    circle = joint.layout.circle
    if transform.is_identity and circle is None:
        return joint.prior, joint.posterior, transform
    both = np.vstack([joint.prior.members, joint.posterior.members])
    is_inside = ((both > transform.lower) & (both < transform.upper)).all(axis=0)
    lower = np.where(is_inside, transform.lower, -np.inf)
    upper = np.where(is_inside, transform.upper, np.inf)
    transform = Transform(lower, upper)
    before = transform.forward(joint.prior.members)
    after = transform.forward(joint.posterior.members)
    if circle:
        before = circle.unwrapped(before)
        after = circle.unwrapped(after)
        after = circle.near(after, circle.near(after.mean(axis=0), before.mean(axis=0)))
    forecast = Ensemble(before, joint.prior.log_weights)
    return forecast, Ensemble(after, joint.posterior.log_weights), transform


def _rotation(anomalies: Array, wanted: Array) -> Array:
    """(N, N): the one that takes some anomalies nearest to others, and is otherwise the least."""
    squares = np.maximum(np.sqrt((anomalies**2).sum(axis=0) * (wanted**2).sum(axis=0)), 1e-300)
    left, values, right = np.linalg.svd((wanted / squares) @ anomalies.T)
    rank = np.count_nonzero(values > 1e-12 * values[0])
    u, _, v = np.linalg.svd(left[:, rank:].T @ right[rank:].T)
    return np.asarray(left[:, :rank] @ right[:rank] + left[:, rank:] @ u @ v @ right[rank:])


def _factorised(ensemble: Ensemble) -> tuple[Array, Array, Array]:
    """(frame, basis, whiten): the weighted anomalies are frame · basis, and basis · whiten = I."""
    weights = ensemble.weights
    scale = np.sqrt(weights / max(1 - float(weights @ weights), 1e-12))
    anomalies = (ensemble.members - ensemble.mean) * scale[:, None]
    spread = np.sqrt((anomalies**2).sum(axis=0))
    spread = np.where(spread > 1e-13 * abs(ensemble.mean), spread, np.inf)  # constants drop out
    values, frame = left_singular(anomalies / spread)
    is_spanned = values > _SMALLEST_SINGULAR_VALUE * values[0]
    frame = np.ascontiguousarray(frame[:, is_spanned])
    basis = frame.T @ anomalies
    return frame, basis, (basis / spread**2 / values[is_spanned, None] ** 2).T
