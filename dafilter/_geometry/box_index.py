"""Find the points in a box without looking at them all."""

import numpy as np

from dafilter._support.arguments import Array, Indices


class BoxIndex:
    """`points` are (count, axes). A coordinate that is NaN lies within any limits."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._points = points
        is_free = np.isnan(points).any(axis=1)
        self._free = np.flatnonzero(is_free)
        self._placed = np.flatnonzero(~is_free)
        self._tree = KDTree(points[self._placed])

    def in_box(self, low: Array, high: Array) -> Indices:
        """In rising order."""
        candidates = np.arange(len(self._points))
        if np.isfinite([low, high]).all():
            # The tree finds the points in cubes, so a long box is covered with a row of them.
            sides = high - low
            longest = sides.argmax()
            width = max(np.delete(sides, longest).max(initial=0.0), sides[longest] / 64)
            count = int(sides[longest] / width) + 1 if width else 1
            centres = np.tile((low + high) / 2, (count, 1))
            centres[:, longest] = low[longest] + (np.arange(count) + 0.5) * sides[longest] / count
            lists = self._tree.query_ball_point(centres, 0.501 * width, np.inf)
            found = np.concatenate([np.zeros(0, np.intp), *(np.array(x, np.intp) for x in lists)])
            candidates = np.union1d(self._placed[found], self._free)
        points = self._points[candidates]
        return np.asarray(candidates[~((points < low) | (points > high)).any(axis=1)])
