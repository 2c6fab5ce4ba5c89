"""A model's optional description of its state, checked once and held as arrays."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from dafilter._core.estimation import Estimating, inner_model, transform_of
from dafilter._core.forcing import perturbations_of
from dafilter._core.model import ForecastModel, outputs_of
from dafilter._core.operator import ObservationOperator
from dafilter._core.parameters import Parameters
from dafilter._core.random_field import RandomField
from dafilter._core.space import Space, grid_axes, space_of_grid
from dafilter._numerics.circle import Circle
from dafilter._numerics.transform import Transform
from dafilter._support.arguments import Array, Indices, Mask, as_count, as_floats, as_number
from dafilter._support.errors import InputError, unknown


class Layout:
    """What is known of each component of a member.

    The model's `own` come first, and then its outputs, which end the `observable` ones. Estimated
    parameters follow, and last the forcing's `perturbations`.

    Attributes:
        names, units: one for each component, or None.
        coordinates: grid axis → (its value at each component, its units).
        space: the positions, or None.
        lower, upper: the bounds.
        transform: to the scale on which components are updated.
        circle: those that wrap round, or None.
        sums: for each declared sum, its components (terms, points) and its total.
        parameters: the name of each estimated one → its component.
        parameters_read: the names that operators and error laws have looked up.
    """

    def __init__(self, whole: ForecastModel) -> None:
        if not isinstance(whole, ForecastModel):
            raise InputError(
                f"The model must be an instance of a ForecastModel, such as Lorenz63(), "
                f"not {whole!r:.60}."
            )
        model = inner_model(whole)
        self.owner, self.has_hidden_state = type(model).__name__, model.has_hidden_state
        self.size = self.own = as_count(model.size, f"{self.owner}.size")
        self.space: Space | None
        self._read_grid(model)
        self.names, outputs = self._labels(model.names, "names"), outputs_of(model)
        units, of_outputs = self._parted(model.units, len(outputs))
        self.units = self._labels(units, "units")
        if (positions := model.positions) is not None:
            self.space = positions if isinstance(positions, Space) else Space(positions)
            self._require_count(len(self.space.positions), "positions")
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.transform = Transform(self.lower.copy(), self.upper.copy())
        self._append(outputs, units=of_outputs)
        self.observable = self.size
        self._read_bounds(model.bounds)
        self._read_logarithms(model.log_transform)
        self.circle = self._circle(model.periodic_range)
        self.sums = [self._sum(*entry) for entry in _table(model.constant_sum, "constant_sum")]
        priors = whole.priors if isinstance(whole, Estimating) else {}
        self.parameters = {name: self.size + k for k, name in enumerate(priors)}
        self._fixed, self.parameters_read = model.parameters, set[str]()
        if priors:
            limits = transform_of(priors)
            self._append(list(priors), limits.lower, limits.upper)
        self.perturbations, self.first_perturbation = perturbations_of(model.forcing), self.size
        floors = [0.0 if p.neutral else -np.inf for p in self.perturbations]
        self._append([p.name for p in self.perturbations], floors)
        self.is_bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self.is_constrained = bool(self.is_bounded or self.sums or self.circle)
        self.is_plain = self.transform.is_identity and self.observable == self.size

    def carrying(self, space: Space | None, like: Indices, is_positive: Mask, seen: bool) -> Self:
        """With further components, each of which is treated `like` one of these, or freely for −1.

        `space` covers them all. If they are `seen`, the operator gets every component.
        """

        def extended(values: Array, free: Any) -> Array:
            return np.concatenate([values, np.where(like < 0, free, values[like])])

        joint, transform = copy.copy(self), self.transform
        joint.size, joint.space = self.size + len(like), space
        joint.lower, joint.upper = extended(self.lower, -np.inf), extended(self.upper, np.inf)
        floors = extended(transform.lower, np.where(is_positive, 0.0, -np.inf))
        joint.transform = Transform(floors, extended(transform.upper, np.inf))
        joint.circle = self.circle and self.circle.with_copies(like, self.size)
        joint.observable = joint.size if seen else self.observable
        joint.is_plain = joint.transform.is_identity and joint.observable == joint.size
        return joint

    def parameters_of(self, values: Array) -> Parameters:
        """`values` has a number or a row for each component."""
        estimated = {name: values[column] for name, column in self.parameters.items()}
        return Parameters({**self._fixed, **estimated}, self.parameters_read)

    def locate(self, operator: ObservationOperator) -> Array | None:
        """Where its sensors lie, if that is known."""
        if (space := self.space) is None:
            return None
        if self.observable < self.size:
            space = Space(space.positions[: self.observable], space.period, space.radius)
        found = operator.locate(space)
        return found if found is not None and found.shape[1] == space.positions.shape[1] else None

    def random_field(self, length: Any) -> RandomField:
        """Over the model's own components. Each name is a field of its own."""
        if (space := self.space) is None:
            raise InputError(f"A correlation length needs positions. Give {self.owner} a `grid`.")
        names = np.array((self.names or [""] * self.own)[: self.own])
        if len(set(names)) == self.own:
            names[:] = ""
        own = Space(space.positions[: self.own], space.period, space.radius)
        groups = [np.flatnonzero(names == name) for name in dict.fromkeys(names)]
        return RandomField(own, groups, as_number(length, "length", above=0))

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
        names = self.names or []
        return names[component] if component < len(names) else f"component {component}"

    def require_members(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.size:
            raise InputError(
                f"The prior has shape {shape}, but {self.owner} has {self.own} components. "
                f"Give an array of shape (members, {self.own}), one member a row."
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

    def _parted(self, units: Any, outputs: int) -> tuple[Any, list[str]]:
        """Those of the state, and those of the outputs."""
        counts = (self.size, self.size // self._points)
        if outputs and not isinstance(units, str | None) and len(units) - outputs in counts:
            return units[:-outputs], list(units[-outputs:])
        return units, []

    def _read_bounds(self, bounds: Any) -> None:
        if isinstance(bounds, Mapping):
            for key, pair in bounds.items():
                chosen = self.components(key)
                self.lower[chosen], self.upper[chosen] = _limits(pair)
        elif bounds is not None:
            self.lower[: self.own], self.upper[: self.own] = _limits(bounds)

    def _read_logarithms(self, logged: Any) -> None:
        floor = np.full(self.size, -np.inf)
        if isinstance(logged, bool):
            floor[: self.own] = 0 if logged else -np.inf
        else:
            for key in [logged] if isinstance(logged, str) else logged:
                floor[self.components(key)] = 0
        self.transform = Transform(floor, np.full(self.size, np.inf))

    def _circle(self, ranges: Any) -> Circle | None:
        starts, periods = np.zeros(self.size), np.zeros(self.size)
        for key, pair in _table(ranges, "periodic_range"):
            chosen, ends = self.components(key), as_floats(pair, "periodic_range")
            if ends.shape != (2,) or not 0 < ends[1] - ends[0] < np.inf:
                raise InputError(f"The periodic_range of {key} must be a pair, such as [0, 360].")
            if np.isfinite(
                [self.lower[chosen], self.upper[chosen], self.transform.lower[chosen]]
            ).any():
                raise InputError(f"{key} is periodic. Leave it out of bounds and log_transform.")
            starts[chosen], periods[chosen] = ends[0], ends[1] - ends[0]
        return Circle.of(periods, starts)

    def _sum(self, formula: str, total: Any) -> tuple[Indices, float]:
        terms = [self.components(name.strip()) for name in str(formula).split("+")]
        if len(terms) == 1:  # all that have this name
            terms = list(terms[0][:, None])
        if len({len(term) for term in terms}) > 1:
            raise InputError(f"The terms of {formula} must be components, or fields of one size.")
        components, number = np.array(terms), as_number(total, f"The sum {formula}")
        floors = np.maximum(self.lower, self.transform.lower)[components].sum(axis=0)
        if (floors > number).any() or (self.upper[components].sum(axis=0) < number).any():
            raise InputError(f"Within its bounds, {formula} cannot be {number:g}. Change either.")
        return components, number

    def _append(
        self,
        names: list[str],
        floors: Any = -np.inf,
        ceilings: Any = np.inf,
        units: Sequence[str] = (),
    ) -> None:
        """Components that lie nowhere. The limits are their transform's."""
        if not names:
            return

        def padded(values: Array, fill: Any) -> Array:
            return np.concatenate([values, np.full((len(names), *values.shape[1:]), fill)])

        self.names = [*(self.names or ["x"] * self.size), *names]
        self.units = self.units and [*self.units, *(units or [""] * len(names))]
        self.coordinates = {k: (padded(v, np.nan), u) for k, (v, u) in self.coordinates.items()}
        if space := self.space:
            self.space = Space(padded(space.positions, np.nan), space.period, space.radius)
        self.lower, self.upper = padded(self.lower, -np.inf), padded(self.upper, np.inf)
        self.transform = Transform(
            padded(self.transform.lower, floors), padded(self.transform.upper, ceilings)
        )
        self.size += len(names)


def _table(given: Any, name: str) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping | None):
        example = '"a + b": 1' if name == "constant_sum" else '"heading": (0, 360)'
        raise InputError(f"{name} must be a table, such as {{{example}}}, not {given!r:.60}.")
    return list((given or {}).items())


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
