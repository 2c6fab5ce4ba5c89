"""The velocity for any kernel and baseline, and the weights of Algorithm 2."""

from collections.abc import Callable

import numpy as np

from dafilter._numerics.weights import normalised
from dafilter._support.arguments import Array
from dafilter.kme._flow.field import Fields
from dafilter.kme._flow.scheme import Anchor, Scheme
from dafilter.kme._flow.velocity import (
    Motion,
    View,
    kalman_velocity,
    live_axes,
    motion_of,
    seen_anchor,
    view_of,
)
from dafilter.kme._frame import into_frame
from dafilter.kme._kernels import Kernel, with_default_bandwidth
from dafilter.kme._matching import gaussian_score

_DIFFERENCE = 1e-5  # in the ensemble's standard deviations
# The weighted variance as a share of the unweighted. Without a floor, a member that loses weight
# gets a huge score, which skews the weights further until they overflow.
_LEAST_VARIANCE = 0.1


class GeneralMotion:
    """`compiled_motion` without its limits. With `log_weights`, it also carries those along."""

    def __init__(
        self,
        kernel: Kernel,
        evaluate: Callable[[Array], tuple[Array, Array]],
        baseline: Callable[[Array], Array] | None,
        log_weights: Array | None,
    ) -> None:
        self.kernel, self.evaluate, self.baseline = kernel, evaluate, baseline
        self.log_weights = log_weights
        self._growth = np.zeros(0)

    def __call__(
        self,
        x: Array,
        misfits: Array,
        residuals: Array,
        anchor: Anchor,
        scheme: Scheme,
        boost: float,
    ) -> Motion:
        n, d = x.shape
        view = view_of(x, scheme, boost)
        points, equal = view.points, np.full(n, 1 / n)
        metric = (
            np.eye(d) if scheme.identity_metric else view.anomalies.T @ view.anomalies / (n - 1)
        )
        fields = Fields(with_default_bandwidth(self.kernel, view.bandwidth), points, metric)
        kalman = kalman_velocity(view.anomalies, residuals) if scheme.kalman else np.zeros((n, d))
        own = np.zeros((n, d)) if self.baseline is None else self.baseline(x)
        seen_own = into_frame(view.frame, own, False) if scheme.whiten else own

        rhs = fields.values @ (misfits + anchor.gain) / n + fields.embed(kalman + seen_own, equal)
        if anchor.gain:
            target = seen_anchor(anchor, x, view, scheme)
            rhs -= anchor.gain * fields.kernel.value(points, target.points) @ target.weights
        coefficients, regularisation = fields.solve(rhs, equal, scheme, view.share)
        correction = fields.at_points(coefficients)

        if self.log_weights is not None:
            score = self._score(fields, normalised(self.log_weights)[0], view, scheme)
            divergence = fields.divergence(coefficients) + self._baseline_divergence(x, scheme)
            along = (score * (correction + kalman + seen_own)).sum(axis=1)
            self._growth = along + divergence - misfits

        applied = correction + kalman if scheme.steps else correction
        velocity = motion_of(applied, view, scheme, regularisation).velocity + own
        return motion_of(applied + seen_own, view, scheme, regularisation)._replace(
            velocity=velocity
        )

    def accepted(self, dt: float) -> None:
        """The mean of h is left out here; the flow's evidence has it."""
        if self.log_weights is not None:
            self.log_weights = self.log_weights + dt * self._growth

    def _score(self, fields: Fields, weights: Array, view: View, scheme: Scheme) -> Array:
        known = np.zeros_like(view.points)
        if scheme.whiten:
            known = gaussian_score(view.points, weights, _LEAST_VARIANCE)(view.points)
        axes = live_axes(view, scheme)
        return known + fields.at_points(fields.fit_score(weights, known, scheme, view.share, axes))

    def _baseline_divergence(self, x: Array, scheme: Scheme) -> Array:
        """By moving half of a doubled ensemble each way, which leaves its mean where it is."""
        n, d = x.shape
        total, anomalies = np.zeros(n), x - x.mean(axis=0)
        gain = anomalies.T @ self.evaluate(x)[1] / (n - 1) if scheme.kalman else None
        for axis, spread in enumerate(anomalies.std(axis=0)):
            if spread == 0 or (gain is None and self.baseline is None):
                continue
            shift = _DIFFERENCE * spread * np.eye(d)[axis]
            both = np.vstack([x + shift, x - shift])
            speeds = np.zeros(2 * n) if self.baseline is None else self.baseline(both)[:, axis]
            if gain is not None:
                speeds = speeds - 0.5 * self.evaluate(both)[1] @ gain[axis]
            total += (speeds[:n] - speeds[n:]) / (2 * shift[axis])
        return total
