"""A model's optional description of its state, checked once and held as arrays."""

import contextlib
import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from dafilter._core.forcing import perturbations_of
from dafilter._core.model import ForecastModel, outputs_of
from dafilter._core.operator import ObservationOperator, with_mask
from dafilter._core.parameters import Parameters
from dafilter._core.perturbation import Perturbation
from dafilter._geometry.grid import Grid, grid_of
from dafilter._geometry.random_field import RandomField
from dafilter._geometry.space import Space, as_half_widths, changed, conformed, part_of
from dafilter._numerics.circle import Circle
from dafilter._numerics.transform import Transform
from dafilter._state.estimation import Estimating, transform_of
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array, Indices, Mask, as_count, as_floats, as_number
from dafilter._support.errors import InputError, unknown

_FILL_VALUE = 1.0  # of a masked cell during a run. It has a logarithm, and is clipped to any bounds


class Layout:
    """What is known of each component of a member.

    A member holds, in order: the model's own components, its outputs, the estimated parameters, and
    the forcing's perturbations.

    Attributes:
        owner: the name of the model's class, for messages.
        own: the number of the model's own components.
        observable: that of those and the outputs, which are what an operator is given.
        first_perturbation: the component at which the perturbations begin.
        size: the number of all components.
        names, units: one for each component, or None.
        coordinates: grid axis → (its value at each component, its units).
        grid: the model's fields, or None.
        space: the positions, or None.
        is_masked: the cells that are no part of the analysis, or None. Members hold a fill value
            there, which has no spread.
        masked_values: what the prior had in those cells, and what the model is given there.
        lower, upper: the bounds.
        transform: to the scale on which components are updated.
        circle: the components that wrap round, or None.
        sums: for each declared sum, its components (terms, points) and its total.
        whole: the components that are whole numbers.
        is_bounded, is_constrained: it has bounds; it has bounds, sums, whole numbers or a circle.
        is_plain: a step can take the members as they are, and so can an operator.
        parameters: the name of each estimated one → its component.
        parameters_read: the names that operators and error laws have looked up.
        probed_operator, seams: the last operator that was searched for sensors that wrap round, and
            the jump of each such sensor that the user has not yet been told of.
    """

    owner: str
    has_hidden_state: bool
    own: int
    observable: int
    first_perturbation: int
    size: int
    names: list[str] | None
    units: list[str] | None
    coordinates: dict[str, tuple[Array, str]]
    grid: Grid | None
    space: Space | None
    is_masked: Mask | None
    masked_values: Array
    lower: Array
    upper: Array
    transform: Transform
    circle: Circle | None
    sums: list[tuple[Indices, float]]
    whole: Indices
    is_bounded: bool
    is_constrained: bool
    is_plain: bool
    parameters: dict[str, int]
    parameters_read: set[str]
    perturbations: Sequence[Perturbation]
    probed_operator: ObservationOperator | None = None
    seams: Mapping[int, float] = {}
    _field_sizes: list[int]  # without a grid, each component counts as a field
    _fixed_parameters: Mapping[str, Any]

    def __init__(self, whole: ForecastModel) -> None:
        if not isinstance(whole, ForecastModel):
            raise InputError(
                f"The model must be an instance of a ForecastModel, such as Lorenz63(), "
                f"not {whole!r:.60}."
            )
        model = inner_model(whole)
        self.owner = type(model).__name__
        self.has_hidden_state = model.has_hidden_state
        self.own = as_count(model.size, f"{self.owner}.size")
        self.size = self.own

        self._read_grid(model)
        output_units = self._read_labels(model)
        self._read_positions(model)
        self.lower = np.full(self.size, -np.inf)
        self.upper = np.full(self.size, np.inf)
        self.transform = _identity(self.size)
        self._append(outputs_of(model), units=output_units)
        self.observable = self.size

        # These come after the outputs, which they may name.
        self._read_bounds(model.bounds)
        self._read_logarithms(model.log_transform)
        self.circle = self._circle(model.periodic_range)
        self.sums = [self._sum(*entry) for entry in _entries(model.constant_sum, "constant_sum")]
        self.whole = self._chosen(model.whole_numbers)

        self._append_parameters(whole)
        self._append_perturbations(model)
        self.is_bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self.is_constrained = bool(self.is_bounded or self.sums or self.circle or len(self.whole))
        self.is_plain = self.transform.is_identity and self.observable == self.size

        # Most large states have no limits, and these five arrays would be as large as five members.
        if not self.is_bounded:
            self.lower = _identity(self.size).lower
            self.upper = _identity(self.size).upper
        if self.transform.is_identity:
            self.transform = _identity(self.size)
        self.is_masked = None
        self.masked_values = np.broadcast_to(np.nan, self.size)
        declared_mask = self._declared_mask(model)
        if declared_mask is not None:
            self.mask(declared_mask)

    # Masked cells

    def mask(self, is_masked: Mask, members: Array | None = None) -> None:
        """Mask these of the first components too. `members` show what masked cells hold."""
        whole_mask = np.zeros(self.size, bool)
        whole_mask[: len(is_masked)] = is_masked
        if self.is_masked is not None:
            whole_mask = whole_mask | self.is_masked
        if not whole_mask.any():
            return
        if whole_mask[: self.own].all():
            raise InputError(
                f"Every cell of {self.owner} is masked or NaN. Check the mask and the prior."
            )
        self.is_masked = whole_mask
        if self.space is not None:
            self.space = changed(self.space, is_masked=whole_mask)
        if members is not None:
            is_same = (members == members[0]).all(axis=0)
            self.masked_values = self.masked_values.copy()
            self.masked_values[: members.shape[1]] = np.where(is_same, members[0], np.nan)

    def masked(self, members: Array) -> Array:
        """With the fill value in masked cells. The last axis may lack the last components."""
        if self.is_masked is None:
            return members
        present = slice(members.shape[-1])
        fill_values = np.clip(_FILL_VALUE, self.lower[present], self.upper[present])
        return np.where(self.is_masked[present], fill_values, members)

    def unmasked(self, members: Array) -> Array:
        """With the masked cells as the prior had them."""
        if self.is_masked is None:
            return members
        present = slice(members.shape[-1])
        return np.where(self.is_masked[present], self.masked_values[present], members)

    def masking(self, operator: ObservationOperator) -> ObservationOperator:
        """The operator for members that hold the fill value."""
        if self.is_masked is None:
            return operator
        observable = slice(self.observable)
        return with_mask(operator, self.is_masked[observable], self.masked_values[observable])

    # Layouts of other states

    def carrying(self, space: Space | None, like: Indices, is_positive: Mask, seen: bool) -> Self:
        """That of an augmented state.

        Args:
            space: covers all of its components.
            like: for each further component, the one whose bounds, scale and period it has, or −1.
            is_positive: which of those that are like none are updated as logarithms.
            seen: the operator is given every component.
        """

        def extended(values: Array, otherwise: Any) -> Array:
            return np.concatenate([values, np.where(like < 0, otherwise, values[like])])

        joint = copy.copy(self)
        joint.size = self.size + len(like)
        joint.space = space
        joint.lower = extended(self.lower, -np.inf)
        joint.upper = extended(self.upper, np.inf)
        floors = extended(self.transform.lower, np.where(is_positive, 0.0, -np.inf))
        joint.transform = Transform(floors, extended(self.transform.upper, np.inf))
        if self.circle is not None:
            joint.circle = self.circle.with_copies(like, self.size)
        if seen:
            joint.observable = joint.size
        joint.is_plain = joint.transform.is_identity and joint.observable == joint.size
        return joint

    def repeated(self, like: Indices, space: Space | None) -> Self:
        """For other components, each of which has the bounds and scale of one of these; −1 has none."""

        def taken(values: Array, otherwise: float) -> Array:
            return np.append(values, otherwise)[like]

        other = copy.copy(self)
        other.size = other.own = other.observable = len(like)
        other.space = space
        other.whole = np.flatnonzero(np.isin(like, self.whole))
        other.grid = None
        other.names = None
        other.units = None
        other.coordinates = {}
        other.lower = taken(self.lower, -np.inf)
        other.upper = taken(self.upper, np.inf)
        floors = taken(self.transform.lower, -np.inf)
        other.transform = Transform(floors, taken(self.transform.upper, np.inf))
        other.is_plain = other.transform.is_identity
        return other

    # Questions about the state

    def parameters_of(self, values: Array) -> Parameters:
        """`values` has a number or a row for each component."""
        estimated = {name: values[column] for name, column in self.parameters.items()}
        return Parameters({**self._fixed_parameters, **estimated}, self.parameters_read)

    def locate(self, operator: ObservationOperator) -> Array | None:
        """Where its sensors lie, if that is known."""
        space = self.space
        if space is None:
            return None
        if self.observable < self.size:
            space = part_of(space, slice(self.observable))
        return conformed(space, operator.locate(space))

    def random_field(self, length: Any) -> RandomField:
        """Over the model's own components. Each name is a field of its own."""
        if self.space is None:
            raise InputError(f"A correlation length needs positions. Give {self.owner} a `grid`.")
        names = np.array((self.names or [""] * self.own)[: self.own])
        if len(set(names)) == self.own:  # they name the points of one field
            names[:] = ""
        fields = [np.flatnonzero(names == name) for name in dict.fromkeys(names)]
        space = part_of(self.space, slice(self.own))
        return RandomField(space, fields, as_half_widths(length, "length"))

    def components(self, key: str | int) -> Indices:
        """The components with this name, or the one with this index."""
        if self.names and key in self.names:
            return np.flatnonzero(np.array(self.names) == key)
        if str(key).isdecimal() and int(key) < self.size:
            return np.array([int(key)])
        known = set(self.names or [f"0 to {self.size - 1}"])
        raise unknown(f"component of {self.owner}:", key, known)

    @property
    def axes(self) -> list[str]:
        """The names of a position's coordinates, in order, as far as they have any."""
        if not (self.space and self.space.radius):
            return list(self.coordinates)
        if self.space.vertical is None:
            return ["lon", "lat"]
        return ["lon", "lat", self.space.vertical.name]

    def label(self, component: int) -> str:
        if self.names and component < len(self.names):
            return self.names[component]
        return f"component {component}"

    def require_members(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.size:
            raise InputError(
                f"The prior has shape {shape}, but {self.owner} has {self.own} components. "
                f"Give an array of shape (members, {self.own}), one member a row."
            )

    # The steps of `__init__`, in order

    def _read_grid(self, model: ForecastModel) -> None:
        self.grid = grid_of(model.grid, model.names)
        if self.grid is None:
            self._field_sizes = [1] * self.size
            self.coordinates = {}
            self.space = None
            return
        grid = self.grid
        if _is_table(model.grid):
            # A table of axes does not say how many fields lie on them, but the size does.
            points = grid.counts[0]
            if self.size % points:
                raise InputError(
                    f"{self.owner} has {self.size} components, which do not fill its grid of "
                    f"{points} points. Leave `size` out, and name each field in `names`."
                )
            grid = grid_of(model.grid, model.names, self.size // points) or grid
        self.grid = grid
        self._field_sizes = grid.counts
        self._require_count(sum(self._field_sizes), "values on its grid")
        self.coordinates = grid.coordinates()
        self.space = grid.space(self.coordinates)
        for k, axis in enumerate(grid.position_axes):  # one copy serves both
            assert self.space is not None
            self.coordinates[axis] = self.space.positions[:, k], self.coordinates[axis][1]

    def _read_labels(self, model: ForecastModel) -> list[str]:
        """Set the names and the units of the state, and return the units of the outputs."""
        names = model.names
        units = model.units
        if self.grid and not _is_table(model.grid):
            names = [field.name for field in self.grid.fields]
            field_units = [field.units for field in self.grid.fields]
            if units is None and any(field_units):
                units = field_units
        self.names = self._for_each_component(names, "names")

        outputs = len(outputs_of(model))
        output_units = []
        counts = (self.size, len(self._field_sizes))
        if outputs and not isinstance(units, str | None) and len(units) - outputs in counts:
            output_units = list(units[-outputs:])
            units = units[:-outputs]
        self.units = self._for_each_component(units, "units")
        return output_units

    def _for_each_component(
        self, labels: Sequence[str] | str | None, what: str
    ) -> list[str] | None:
        """From one label for all, one for each field, or one for each component."""
        if labels is None:
            return None
        if isinstance(labels, str):
            return [labels] * self.size
        texts = [str(label) for label in labels]
        if self.grid and len(texts) == len(self._field_sizes):
            fields = zip(texts, self._field_sizes, strict=True)
            texts = [text for text, count in fields for _ in range(count)]
        self._require_count(len(texts), what)
        return texts

    def _require_count(self, count: int, what: str) -> None:
        if count != self.size:
            raise InputError(
                f"{self.owner} has {self.size} components but {count} {what}. Give one for each."
            )

    def _read_positions(self, model: ForecastModel) -> None:
        """They take the place of the grid's. The space also learns each component's field."""
        positions = model.positions
        if positions is not None:
            self.space = positions if isinstance(positions, Space) else Space(positions)
            self._require_count(len(self.space.positions), "positions")
        if self.space is not None and self.names:
            numbers = {name: k for k, name in enumerate(sorted(set(self.names)))}
            fields = np.fromiter(map(numbers.__getitem__, self.names), np.intp)
            self.space = changed(self.space, fields=fields, field_names=list(numbers))

    def _read_bounds(self, bounds: Any) -> None:
        if isinstance(bounds, Mapping):
            for key, pair in bounds.items():
                chosen = self.components(key)
                self.lower[chosen], self.upper[chosen] = _as_bounds(pair)
        elif bounds is not None:
            self.lower[: self.own], self.upper[: self.own] = _as_bounds(bounds)

    def _read_logarithms(self, logged: Any) -> None:
        if logged is not False:
            floors = np.full(self.size, -np.inf)
            floors[self._chosen(logged)] = 0
            self.transform = Transform(floors, np.full(self.size, np.inf))

    def _chosen(self, keys: Any) -> Indices:
        """The components that a setting lists. True stands for all the model's own."""
        if isinstance(keys, bool):
            return np.arange(self.own * keys)
        listed = [keys] if isinstance(keys, str) else keys
        return np.unique(np.concatenate([np.zeros(0, np.intp), *map(self.components, listed)]))

    def _circle(self, ranges: Any) -> Circle | None:
        starts = np.zeros(self.size)
        periods = np.zeros(self.size)
        for key, pair in _entries(ranges, "periodic_range"):
            chosen = self.components(key)
            ends = as_floats(pair, "periodic_range")
            if ends.shape != (2,) or not 0 < ends[1] - ends[0] < np.inf:
                raise InputError(f"The periodic_range of {key} must be a pair, such as [0, 360].")
            limits = [self.lower[chosen], self.upper[chosen], self.transform.lower[chosen]]
            if np.isfinite(limits).any():
                raise InputError(f"{key} is periodic. Leave it out of bounds and log_transform.")
            starts[chosen] = ends[0]
            periods[chosen] = ends[1] - ends[0]
        return Circle.of(periods, starts)

    def _sum(self, formula: str, total: Any) -> tuple[Indices, float]:
        terms = [self.components(name.strip()) for name in str(formula).split("+")]
        if len(terms) == 1:  # all that have this name
            terms = list(terms[0][:, None])
        if len({len(term) for term in terms}) > 1:
            raise InputError(f"The terms of {formula} must be components, or fields of one size.")
        components = np.array(terms)
        number = as_number(total, f"The sum {formula}")
        least = np.maximum(self.lower, self.transform.lower)[components].sum(axis=0)
        most = self.upper[components].sum(axis=0)
        if (least > number).any() or (most < number).any():
            raise InputError(f"Within its bounds, {formula} cannot be {number:g}. Change either.")
        return components, number

    def _append_parameters(self, whole: ForecastModel) -> None:
        priors = whole.priors if isinstance(whole, Estimating) else {}
        self.parameters = {name: self.size + k for k, name in enumerate(priors)}
        self.parameters_read = set()
        self._fixed_parameters = inner_model(whole).parameters
        if priors:
            supports = transform_of(priors)
            self._append(list(priors), supports.lower, supports.upper)

    def _append_perturbations(self, model: ForecastModel) -> None:
        self.perturbations = perturbations_of(model.forcing)
        self.first_perturbation = self.size
        # A factor is updated as its logarithm.
        floors = [0.0 if p.neutral else -np.inf for p in self.perturbations]
        self._append([p.name for p in self.perturbations], floors)

    def _append(
        self,
        names: list[str],
        floors: Any = -np.inf,
        ceilings: Any = np.inf,
        units: Sequence[str] = (),
    ) -> None:
        """Add components that lie nowhere. The `floors` and `ceilings` are their transform's."""
        if not names:
            return

        def padded(values: Any, padding: Any) -> Any:
            return np.concatenate([values, np.full((len(names), *values.shape[1:]), padding)])

        self.names = [*(self.names or ["x"] * self.size), *names]
        if self.units:
            self.units = [*self.units, *(units or [""] * len(names))]
        self.coordinates = {
            axis: (padded(values, np.nan), unit)
            for axis, (values, unit) in self.coordinates.items()
        }
        if self.space is not None:
            fields = self.space.fields
            if fields is not None:
                fields = padded(fields, -1)
            positions = padded(self.space.positions, np.nan)
            self.space = changed(self.space, positions=positions, fields=fields)
        self.lower = padded(self.lower, -np.inf)
        self.upper = padded(self.upper, np.inf)
        self.transform = Transform(
            padded(self.transform.lower, floors), padded(self.transform.upper, ceilings)
        )
        self.size += len(names)

    def _declared_mask(self, model: ForecastModel) -> Mask | None:
        """The cells that its `masked_cells` marks, and those that are blank in its grid."""
        is_blank = self.grid.is_masked() if self.grid else None
        if model.masked_cells is None:
            return is_blank
        marks = np.asarray(model.masked_cells)
        if self.grid and marks.size != self.own:
            with contextlib.suppress(ValueError):  # a shape that does not fit is refused below
                parts = [np.broadcast_to(marks, field.shape).ravel() for field in self.grid.fields]
                marks = np.concatenate(parts)
        if marks.dtype != bool or marks.size != self.own:
            raise InputError(
                f"{self.owner}.masked_cells must be true or false for each component, or each cell "
                "of its grid. True marks those to leave out, such as land."
            )
        if is_blank is None:
            return marks.ravel()
        return marks.ravel() | is_blank


@functools.lru_cache(maxsize=8)
def _identity(size: int) -> Transform:
    """Its limits take no room, and cannot be written to."""
    return Transform(np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size))


def _is_table(grid: object) -> bool:
    """Whether a model's grid is a plain mapping from axes to their values."""
    return not (isinstance(grid, Grid) or hasattr(grid, "data_vars"))


def _entries(table: Any, name: str) -> list[tuple[Any, Any]]:
    if table is None:
        return []
    if not isinstance(table, Mapping):
        example = '"a + b": 1' if name == "constant_sum" else '"heading": (0, 360)'
        raise InputError(f"{name} must be a table, such as {{{example}}}, not {table!r:.60}.")
    return list(table.items())


def _as_bounds(pair: Any) -> Array:
    if isinstance(pair, Sequence | np.ndarray) and len(pair) == 2:
        lowest = -np.inf if pair[0] is None else pair[0]
        highest = np.inf if pair[1] is None else pair[1]
        bounds = as_floats([lowest, highest], "bounds")
        if bounds.shape == (2,) and bounds[0] <= bounds[1]:
            return bounds
    raise InputError(
        f"Bounds must be a pair (lowest, highest), such as [0, inf], not {pair!r:.60}."
    )
