"""A kernel regression, kept as a few features and their weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dafilter._support.arguments import Array, Indices


class Basis(NamedTuple):
    """Features of standardised inputs z (n, q). The kernel is the sum of their products.

    Attributes:
        pairs: (a, 2), indices into (1, z). Each gives a product: a constant, a line or a quadratic.
        bump_inputs, bump_centres, bump_widths: (b,), of Gaussian bumps along single inputs.
        centres: (m, q), points that cover the inputs seen.
        metrics: (c, q). Each row scales the inputs, and gives a Gaussian bump at every centre.
    """

    pairs: Indices
    bump_inputs: Indices
    bump_centres: Array
    bump_widths: Array
    centres: Array
    metrics: Array

    def __call__(self, z: Array) -> Array:
        """(n, a + b + c m)"""
        with_one = np.column_stack([np.ones(len(z)), z])
        features = [with_one[:, self.pairs[:, 0]] * with_one[:, self.pairs[:, 1]]]
        if len(self.bump_inputs):
            offsets = (z[:, self.bump_inputs] - self.bump_centres) / self.bump_widths
            features.append(np.exp(-0.5 * offsets**2))
        for metric in self.metrics:
            features.append(np.exp(-0.5 * squared_distances(z * metric, self.centres * metric)))
        return np.hstack(features)

    def inputs_read(self) -> Indices:
        of_pairs = self.pairs[self.pairs > 0] - 1
        of_metrics = np.flatnonzero(self.metrics.any(axis=0))
        return np.unique(np.concatenate([of_pairs, self.bump_inputs, of_metrics]))


class Regression(NamedTuple):
    """From the inputs at each cell to the corrections there.

    Attributes:
        mean, scale: (q,), which standardise the inputs.
        weights: (features, outputs).
        places: (cells, outputs), each cell's own part; or no rows.
        judged: the inputs by which a point counts as familiar.
        reach: the distance from the nearest centre, in those, at which the correction begins to fade.
    """

    mean: Array
    scale: Array
    basis: Basis
    weights: Array
    places: Array
    judged: Indices
    reach: float

    def __call__(self, inputs: Array) -> Array:
        """(n, cells, q) → (n, cells, outputs)"""
        z = ((inputs - self.mean) / self.scale).reshape(-1, inputs.shape[2])
        # Absurd members must get no correction, and not an overflow times zero.
        z = z.clip(-1e3, 1e3)
        values = (self.basis(z) @ self.weights).reshape(*inputs.shape[:2], -1)
        if len(self.places):
            values += self.places
        nearest = distances_to(self.basis.centres[:, self.judged], z[:, self.judged])
        beyond = np.maximum(nearest / self.reach - 1, 0.0)
        return np.asarray(values * np.exp(-(beyond**2)).reshape(*inputs.shape[:2], 1))

    def stored(self) -> dict[str, Any]:
        fields = {**self._asdict(), **self.basis._asdict()}
        return {key: np.asarray(x).tolist() for key, x in fields.items() if key != "basis"}

    @classmethod
    def restored(cls, stored: dict[str, Any], outputs: int) -> Regression:
        size = len(stored["mean"])

        def table(key: str, *shape: int, dtype: Any = float) -> Any:
            return np.array(stored[key], dtype).reshape(-1, *shape)

        basis = Basis(
            table("pairs", 2, dtype=np.intp),
            table("bump_inputs", dtype=np.intp),
            table("bump_centres"),
            table("bump_widths"),
            table("centres", size),
            table("metrics", size),
        )
        return cls(
            table("mean"),
            table("scale"),
            basis,
            table("weights", outputs),
            table("places", outputs),
            table("judged", dtype=np.intp),
            float(stored["reach"]),
        )


def squared_distances(points: Array, centres: Array) -> Array:
    squares = points @ (-2 * centres.T)
    squares += (centres**2).sum(axis=1)
    squares += (points**2).sum(axis=1)[:, None]
    return np.asarray(squares)


def distances_to(centres: Array, points: Array) -> Array:
    """From each point to the nearest centre."""
    return np.sqrt(np.maximum(squared_distances(points, centres).min(axis=1), 0.0))
