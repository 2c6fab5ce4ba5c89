"""A model's optional description of its state, checked once and held as arrays."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from dafilter._core.forcing import perturbations_of
from dafilter._core.model import ForecastModel, outputs_of
from dafilter._core.operator import ObservationOperator, with_mask
from dafilter._core.parameters import Parameters
from dafilter._geometry.grid import Grid, grid_of
from dafilter._geometry.random_field import RandomField
from dafilter._geometry.space import Space, as_half_widths, changed, conformed, part_of
from dafilter._numerics.circle import Circle
from dafilter._numerics.transform import Transform
from dafilter._state.estimation import Estimating, inner_model, transform_of
from dafilter._support.arguments import Array, Indices, Mask, as_count, as_floats, as_number
from dafilter._support.errors import InputError, unknown


class Layout:
    """What is known of each component of a member.

    The model's `own` come first, and then its outputs, which end the `observable` ones. Estimated
    parameters follow, and last the forcing's `perturbations`.

    Attributes:
        names, units: one for each component, or None.
        coordinates: grid axis → (its value at each component, its units).
        grid: the model's fields, or None.
        space: the positions, or None.
        is_masked: the cells that are no part of the analysis, or None. Members hold a stand-in there,
            which has no spread, and the model is given their `fill`.
        lower, upper: the bounds.
        transform: to the scale on which components are updated.
        circle: those that wrap round, or None.
        sums: for each declared sum, its components (terms, points) and its total.
        parameters: the name of each estimated one → its component.
        parameters_read: the names that operators and error laws have looked up.
        probed_operator, seams: the last operator that was searched for sensors that wrap round, and
            the jump of each such sensor that the user has not yet been told of.
    """

    probed_operator: ObservationOperator | None = None
    seams: Mapping[int, float] = {}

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
        names, units, outputs = model.names, model.units, outputs_of(model)
        if self.grid and not _is_table(model.grid):
            names = [field.name for field in self.grid.fields]
            own = [field.units for field in self.grid.fields]
            units = own if units is None and any(own) else units
        self.names = self._labels(names, "names")
        units, of_outputs = self._parted(units, len(outputs))
        self.units = self._labels(units, "units")
        if (positions := model.positions) is not None:
            self.space = positions if isinstance(positions, Space) else Space(positions)
            self._require_count(len(self.space.positions), "positions")
        if self.space is not None and self.names:
            codes = {name: k for k, name in enumerate(sorted(set(self.names)))}
            fields = np.fromiter(map(codes.__getitem__, self.names), np.intp)
            self.space = changed(self.space, fields=fields, field_names=list(codes))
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
        self.is_masked: Mask | None = None
        self.masked_values = np.full(self.size, np.nan)
        if (declared := self._declared_mask(model)) is not None:
            self.mask(declared)

    def mask(self, is_masked: Mask, members: Array | None = None) -> None:
        """Mask these of the first components too. `members` show what masked cells hold."""
        whole = np.pad(is_masked, (0, self.size - len(is_masked)))
        whole = whole if self.is_masked is None else whole | self.is_masked
        if not whole.any():
            return
        if whole[: self.own].all():
            raise InputError(
                f"Every cell of {self.owner} is masked or NaN. Check the mask and the prior."
            )
        self.is_masked, self.space = whole, self.space and changed(self.space, is_masked=whole)
        if members is not None:
            is_same = (members == members[0]).all(axis=0)
            self.masked_values[: members.shape[1]] = np.where(is_same, members[0], np.nan)

    def masked(self, members: Array) -> Array:
        """With the stand-ins. The last axis may lack the last components."""
        if self.is_masked is None:
            return members
        own = slice(members.shape[-1])
        return np.where(
            self.is_masked[own], np.clip(1.0, self.lower[own], self.upper[own]), members
        )

    def unmasked(self, members: Array) -> Array:
        own = slice(members.shape[-1])
        return (
            members
            if self.is_masked is None
            else np.where(self.is_masked[own], self.masked_values[own], members)
        )

    def masking(self, operator: ObservationOperator) -> ObservationOperator:
        """The same, for members with the stand-ins."""
        if self.is_masked is None:
            return operator
        return with_mask(
            operator, self.is_masked[: self.observable], self.masked_values[: self.observable]
        )

    def _declared_mask(self, model: ForecastModel) -> Mask | None:
        found = self.grid and self.grid.is_masked()
        if model.masked_cells is None:
            return found
        given = np.asarray(model.masked_cells)
        if self.grid and given.size != self.own:
            with contextlib.suppress(ValueError):
                parts = [np.broadcast_to(given, field.shape).ravel() for field in self.grid.fields]
                given = np.concatenate(parts)
        if given.dtype != bool or given.size != self.own:
            raise InputError(
                f"{self.owner}.masked_cells must be true or false for each component, or each cell "
                "of its grid. True marks those to leave out, such as land."
            )
        return given.ravel() if found is None else given.ravel() | found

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

    def repeated(self, like: Indices, space: Space | None) -> Self:
        """For other components, each of which has the bounds and scale of one of these; −1 has none."""

        def taken(values: Array, free: float) -> Array:
            return np.append(values, free)[like]

        other = copy.copy(self)
        other.size = other.own = other.observable = len(like)
        other.space, other.grid, other.names, other.units, other.coordinates = (
            space,
            None,
            None,
            None,
            {},
        )
        other.lower, other.upper = taken(self.lower, -np.inf), taken(self.upper, np.inf)
        other.transform = Transform(
            taken(self.transform.lower, -np.inf), taken(self.transform.upper, np.inf)
        )
        other.is_plain = other.transform.is_identity
        return other

    def parameters_of(self, values: Array) -> Parameters:
        """`values` has a number or a row for each component."""
        estimated = {name: values[column] for name, column in self.parameters.items()}
        return Parameters({**self._fixed, **estimated}, self.parameters_read)

    def locate(self, operator: ObservationOperator) -> Array | None:
        """Where its sensors lie, if that is known."""
        if (space := self.space) is None:
            return None
        if self.observable < self.size:
            space = part_of(space, slice(self.observable))
        return conformed(space, operator.locate(space))

    def random_field(self, length: Any) -> RandomField:
        """Over the model's own components. Each name is a field of its own."""
        if (space := self.space) is None:
            raise InputError(f"A correlation length needs positions. Give {self.owner} a `grid`.")
        names = np.array((self.names or [""] * self.own)[: self.own])
        if len(set(names)) == self.own:
            names[:] = ""
        own = part_of(space, slice(self.own))
        groups = [np.flatnonzero(names == name) for name in dict.fromkeys(names)]
        return RandomField(own, groups, as_half_widths(length, "length"))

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
        if not (self.space and self.space.radius):
            return list(self.coordinates)
        return ["lon", "lat", *([self.space.vertical.name] if self.space.vertical else [])]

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
        grid = grid_of(model.grid, model.names)
        if grid and _is_table(model.grid):
            if self.size % (points := grid.counts[0]):
                raise InputError(
                    f"{self.owner} has {self.size} components, which do not fill its grid of "
                    f"{points} points. Leave `size` out, and name each field in `names`."
                )
            grid = grid_of(model.grid, model.names, self.size // points)
        self.grid, self._counts = grid, grid.counts if grid else [1] * self.size
        self._require_count(sum(self._counts), "values on its grid")
        self.coordinates = grid.coordinates() if grid else {}
        self.space = grid.space(self.coordinates) if grid else None

    def _labels(self, labels: Sequence[str] | str | None, what: str) -> list[str] | None:
        if labels is None:
            return None
        texts = [labels] * self.size if isinstance(labels, str) else [str(x) for x in labels]
        if self.grid and len(texts) == len(self._counts):
            texts = [
                text for text, count in zip(texts, self._counts, strict=True) for _ in range(count)
            ]
        self._require_count(len(texts), what)
        return texts

    def _require_count(self, count: int, what: str) -> None:
        if count != self.size:
            raise InputError(
                f"{self.owner} has {self.size} components but {count} {what}. Give one for each."
            )

    def _parted(self, units: Any, outputs: int) -> tuple[Any, list[str]]:
        """Those of the state, and those of the outputs."""
        counts = (self.size, len(self._counts))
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

        def padded(values: Any, fill: Any) -> Any:
            return np.concatenate([values, np.full((len(names), *values.shape[1:]), fill)])

        self.names = [*(self.names or ["x"] * self.size), *names]
        self.units = self.units and [*self.units, *(units or [""] * len(names))]
        self.coordinates = {k: (padded(v, np.nan), u) for k, (v, u) in self.coordinates.items()}
        if space := self.space:
            fields = None if space.fields is None else padded(space.fields, -1)
            self.space = changed(space, positions=padded(space.positions, np.nan), fields=fields)
        self.lower, self.upper = padded(self.lower, -np.inf), padded(self.upper, np.inf)
        self.transform = Transform(
            padded(self.transform.lower, floors), padded(self.transform.upper, ceilings)
        )
        self.size += len(names)


def _is_table(grid: object) -> bool:
    return not (isinstance(grid, Grid) or hasattr(grid, "data_vars"))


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
