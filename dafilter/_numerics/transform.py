"""Map bounded components onto the whole line, where any update is allowed."""

import numpy as np

from dafilter._support.arguments import Array

_TINY = 1e-300


class Transform:
    """A logarithm for a component with one finite limit, and a logit for one with two."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        self._above = np.flatnonzero(has_lower & ~has_upper)
        self._below = np.flatnonzero(has_upper & ~has_lower)
        self._between = np.flatnonzero(has_lower & has_upper)
        self.is_identity = not (has_lower | has_upper).any()

    def outside(self, members: Array) -> Array:
        """(member, component) of each value that has no image."""
        return np.argwhere((members <= self.lower) | (members >= self.upper))  # type: ignore[return-value]

    def forward(self, members: Array) -> Array:
        """log(x − lower) − log(upper − x), without the term of an infinite limit."""
        result = members.copy()
        above = self._above
        below = self._below
        between = self._between
        result[:, above] = _log(members[:, above] - self.lower[above])
        result[:, below] = -_log(self.upper[below] - members[:, below])
        inside = members[:, between]
        result[:, between] = _log(inside - self.lower[between]) - _log(self.upper[between] - inside)
        return result

    def backward(self, members: Array) -> Array:
        """The inverse of `forward`."""
        result = members.copy()
        above = self._above
        below = self._below
        between = self._between
        result[:, above] = self.lower[above] + np.exp(members[:, above])
        result[:, below] = self.upper[below] - np.exp(-members[:, below])
        share = 0.5 + 0.5 * np.tanh(members[:, between] / 2)
        result[:, between] = self.lower[between] + share * (self.upper - self.lower)[between]
        # Rounding must not land a value on its limit, from where it could never return.
        inner = np.nextafter(self.lower, self.upper), np.nextafter(self.upper, self.lower)
        return np.where(np.isinf(result), result, result.clip(*inner))


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, _TINY))
