"""A model's optional description of its state, checked once and held as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dafilter._core.estimation import Estimating, transform_of
from dafilter._core.model import ForecastModel
from dafilter._core.space import Space, grid_axes, space_of_grid
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array, Indices, as_count, as_floats
from dafilter._support.errors import InputError, unknown


class Layout:
    """What is known of each component. Estimated parameters follow the `observable` ones.

    Attributes:
        names, units: one for each component, or None.
        coordinates: grid axis → (its value at each component, its units).
        space: the positions, or None.
        lower, upper: the bounds.
        transform: to the scale on which components are updated.
    """

    def __init__(self, whole: ForecastModel) -> None:
        if not isinstance(whole, ForecastModel):
            raise InputError(
                f"The model must be an instance of a ForecastModel, such as Lorenz63(), "
                f"not {whole!r:.60}."
            )
        model = whole.model if isinstance(whole, Estimating) else whole
        self.owner, self.has_hidden_state = type(model).__name__, model.has_hidden_state
        self.size = self.observable = as_count(model.size, f"{self.owner}.size")
        self.space: Space | None
        self._read_grid(model)
        self.names = self._labels(model.names, "names")
        self.units = self._labels(model.units, "units")
        if (positions := model.positions) is not None:
            self.space = positions if isinstance(positions, Space) else Space(positions)
            self._require_count(len(self.space.positions), "positions")
        self._read_bounds(model.bounds)
        floor, logged = np.full(self.size, -np.inf), model.log_transform
        if isinstance(logged, bool):
            floor[:] = 0 if logged else -np.inf
        else:
            for key in [logged] if isinstance(logged, str) else logged:
                floor[self.components(key)] = 0
        self.transform = Transform(floor, np.full(self.size, np.inf))
        if isinstance(whole, Estimating):
            self._append_parameters(whole)
        self.is_bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self.is_plain = self.transform.is_identity and self.observable == self.size

    def components(self, key: str | int) -> Indices:
        """The components with this name, or the one with this index."""
        if self.names and key in self.names:
            return np.flatnonzero(np.array(self.names) == key)
        if str(key).isdecimal() and int(key) < self.size:
            return np.array([int(key)])
        raise unknown(
            f"component of {self.owner}:", key, set(self.names or [f"0 to {self.size - 1}"])
        )

    @property
    def axes(self) -> list[str]:
        """The names of a position's coordinates, in order, as far as they have any."""
        return ["lon", "lat"] if self.space and self.space.radius else list(self.coordinates)

    def label(self, component: int) -> str:
        return self.names[component] if self.names else f"component {component}"

    def require_members(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.size:
            raise InputError(
                f"The prior has shape {shape}, but {self.owner} has {self.observable} components. "
                f"Give an array of shape (members, {self.observable}), one member a row."
            )

    def _read_grid(self, model: ForecastModel) -> None:
        axes = grid_axes(model.grid)
        meshes = np.meshgrid(*(values for values, _ in axes.values()), indexing="ij")
        self._points = meshes[0].size if axes else 1
        if self.size % self._points:
            raise InputError(
                f"{self.owner} has {self.size} components, which do not fill its grid of "
                f"{self._points} points. Leave `size` out, and name each field in `names`."
            )
        self.coordinates = {
            name: (np.tile(mesh.ravel(), self.size // self._points), units)
            for (name, (_, units)), mesh in zip(axes.items(), meshes, strict=True)
        }
        self.space = space_of_grid({k: v for k, (v, _) in self.coordinates.items()})

    def _labels(self, labels: Sequence[str] | str | None, what: str) -> list[str] | None:
        if labels is None:
            return None
        texts = [labels] * self.size if isinstance(labels, str) else [str(x) for x in labels]
        if len(texts) * self._points == self.size:
            texts = [text for text in texts for _ in range(self._points)]
        self._require_count(len(texts), what)
        return texts

    def _require_count(self, count: int, what: str) -> None:
        if count != self.size:
            raise InputError(
                f"{self.owner} has {self.size} components but {count} {what}. Give one for each."
            )

    def _read_bounds(self, bounds: Any) -> None:
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if isinstance(bounds, Mapping):
            for key, pair in bounds.items():
                chosen = self.components(key)
                self.lower[chosen], self.upper[chosen] = _limits(pair)
        elif bounds is not None:
            self.lower[:], self.upper[:] = _limits(bounds)

    def _append_parameters(self, model: Estimating) -> None:
        extra, limits = len(model.priors), transform_of(model.priors)

        def padded(values: Array, fill: Any) -> Array:
            return np.concatenate([values, np.full((extra, *values.shape[1:]), fill)])

        self.names = [*(self.names or ["x"] * self.size), *model.priors]
        self.units = self.units and [*self.units, *[""] * extra]
        self.coordinates = {k: (padded(v, np.nan), u) for k, (v, u) in self.coordinates.items()}
        if space := self.space:
            self.space = Space(padded(space.positions, np.nan), space.period, space.radius)
        self.lower, self.upper = padded(self.lower, -np.inf), padded(self.upper, np.inf)
        self.transform = Transform(
            padded(self.transform.lower, limits.lower), padded(self.transform.upper, limits.upper)
        )
        self.size += extra


def _limits(pair: Any) -> Array:
    if isinstance(pair, Sequence | np.ndarray) and len(pair) == 2:
        open_ended = [
            -np.inf if pair[0] is None else pair[0],
            np.inf if pair[1] is None else pair[1],
        ]
        limits = as_floats(open_ended, "bounds")
        if limits.shape == (2,) and limits[0] <= limits[1]:
            return limits
    raise InputError(
        f"Bounds must be a pair (lowest, highest), such as [0, inf], not {pair!r:.60}."
    )
