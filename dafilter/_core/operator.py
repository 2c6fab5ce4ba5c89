"""The interface from states to what the sensors would read."""

from __future__ import annotations

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.parameters import Parameters, following
from dafilter._geometry.space import Space, as_positions, conformed
from dafilter._support.arguments import Array, Indices, Mask, as_floats
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.settings import Configured

if TYPE_CHECKING:
    from dafilter._core.model import ForecastModel

_ANY_PARAMETERS = Parameters(None, set())
_SENSOR_FLAGS = (0, 7, 8, 10)  # usable, outside the grid, on a masked cell, and of no field


class ObservationOperator(Configured, ABC):
    """Predicts p observations from each member. A subclass writes `__call__`; the rest is optional.

    Written as `__call__(self, members, p)`, it also gets the parameters: `p.name` is an array (N,)
    while it is estimated, and otherwise the model's number. A series of the forcing is there too,
    with its value at the observation's time.

    Attributes:
        positions: (p,) or (p, axes), where the sensors lie. For localisation.
        position_axis_names: of the columns of `positions`. A file's are checked against them.
        is_linear: promises that the operator is x ↦ H x, which lets filters take faster forms.
        pairs_sensors_by_name: it was given the sensors' names, so their order needs no warning.
    """

    positions: ArrayLike | None = None
    position_axis_names: Sequence[str] = ()
    is_linear: bool = False
    pairs_sensors_by_name: bool = False

    @abstractmethod
    def __call__(self, members: Array) -> Array:
        """(N, d) → (N, p). Leave the input unchanged."""

    def jacobian(self, members: Array) -> Array | None:
        """At the `members`: (N, p, d), or (p, d) if it is the same everywhere; None if unknown."""
        return None

    def locate(self, space: Space) -> Array | None:
        """The sensors' positions (p, axes), for a state whose components lie in `space`."""
        if self.positions is None:
            return None
        return as_positions(self.positions)

    def measured_components(self, size: int) -> Indices | None:
        """For each sensor, a component that holds the quantity that it measures.

        The sensor then has that component's field, period and bounds, and its units are checked
        against the component's.

        Args:
            size: d, the length of a state.

        Returns:
            Indices (p,), with −1 for a sensor of some other quantity; or None if that is so of all.
        """
        return self._components(size)

    def observed_limits(self, sensors: int) -> tuple[Array, Array]:
        """The least and the most that each sensor's quantity can be.

        A step with `reads_limits` may ask its `likelihood.operator` for these.

        Args:
            sensors: p, their number.

        Returns:
            Two arrays (p,), which are infinite where there is no limit.
        """
        return np.full(sensors, -np.inf), np.full(sensors, np.inf)

    def sensor_flags(self) -> ArrayLike | None:
        """Which sensors can never be predicted. Their observations are flagged and left out.

        Returns:
            (p,), with 0 for a usable sensor, 7 for one outside the grid and 8 for one on a masked
            cell; or None if all are usable.
        """
        return None

    def without_masked_cells(self, is_masked: Mask) -> ObservationOperator | None:
        """A copy that uses no masked cell, and flags the sensors that cannot do without one.

        Args:
            is_masked: (d,), true for cells such as land. They may hold anything, NaN included.

        Returns:
            An operator; or None, to be shown the masked cells as the prior has them.
        """
        return None

    def sparse_form(self, size: int) -> tuple[Indices, ObservationOperator] | None:
        """The components that it reads, so that no others are loaded from files or Dask data.

        Args:
            size: d, the length of a state.

        Returns:
            Their indices (m,), in any order and with any repeats, and an operator that makes the same
            predictions from `members[:, indices]`. Or None, to be given whole members.
        """
        return None

    def for_sensors(self, sensors: Indices) -> ObservationOperator | None:
        """An operator for some of the sensors, which saves time where few report at once.

        Args:
            sensors: their indices, in any order and with any repeats.

        Returns:
            An operator; or None, to have all predicted and the others dropped.
        """
        return None

    def for_state_of(self, model: ForecastModel) -> ObservationOperator:
        """The operator for the state that `analyse` makes of the chosen variables.

        Args:
            model: its `grid` is a Dataset of one member, and its `names` are the variables that the
                state holds, each in turn.

        Returns:
            An operator of that state. By default it is this one.
        """
        return self

    # The rest serves the operators that wrap others. A plugin has no use for it.

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        """With these values for each member. Itself if it reads none."""
        return self

    def _with_mask(self, is_masked: Mask, masked_values: Array) -> ObservationOperator:
        """For members in which a fill value has replaced the `masked_values`."""
        avoiding = self.without_masked_cells(is_masked)
        if avoiding is None:
            return _Unmasking(self, is_masked, masked_values)
        return avoiding

    def _components(self, size: int) -> Indices | None:
        """The component that each sensor reads, if that is all that it does."""
        return None

    def _quantities(self, size: int, sensors: int) -> Indices:
        """`measured_components`, with an entry for each of the `sensors` in any case."""
        measured = self.measured_components(size)
        if measured is None or len(measured) != sensors:
            return np.full(sensors, -1)
        return np.asarray(measured)

    def _among_all(self) -> tuple[Indices, int] | None:
        """If these are only some of a run's sensors: which, and how many there are."""
        return None


class Function(ObservationOperator):
    """Any Python function (N, d) → (N, p), with its Jacobian (N, d) → (N, p, d) if known.

    One with two arguments, `(members, p)`, also gets the parameters: `p.name` is an array (N,)
    while it is estimated, and otherwise the model's number.

    Args:
        function: of members (N, d), or of `(members, p)`. It returns their predictions (N, p).
        jacobian: a function (N, d) → (N, p, d). Only some filters use it.
        positions: (p,) or (p, axes), where the sensors lie. For localisation.
    """

    _parameters: Parameters | None = None

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        jacobian: Callable[[Array], ArrayLike] | None = None,
        positions: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"An operator must be a function of the members, not {function!r:.60}. "
                "For a matrix, use Linear(matrix)."
            )
        self.function = function
        self._jacobian = jacobian
        self.positions = positions
        self._takes_parameters = _needed_arguments(function) == 2

    def __call__(self, members: Array) -> Array:
        # A copy, so that a function that works in place cannot spoil the ensemble.
        states = np.array(members)
        if self._takes_parameters:
            result = self.function(states, self._parameters or Parameters({}, set()))
        else:
            result = self.function(states)
        predicted = as_floats(result, "The operator's result")
        if predicted.shape == (len(members),):
            return predicted[:, None]
        return predicted

    def jacobian(self, members: Array) -> Array | None:
        if self._jacobian is None:
            return None
        return as_floats(self._jacobian(members), "The operator's Jacobian")

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        if not self._takes_parameters:
            return self
        bound = copy.copy(self)
        bound._parameters = following(self._parameters, parameters)
        return bound


class Selection(ObservationOperator):
    """Some of another operator's sensors, in any order and with repeats.

    `among` is the number of sensors that the other operator has.
    """

    def __init__(self, operator: ObservationOperator, sensors: Indices, among: int) -> None:
        self._among = among
        self.operator = operator
        self.sensors = sensors
        self.is_linear = operator.is_linear

    @property
    def among(self) -> int:
        return self._among

    @functools.cached_property
    def _part(self) -> ObservationOperator | None:
        """An operator that predicts these sensors alone, if there is one."""
        if not len(self.sensors):
            return None
        return _for_sensors(self.operator, self.sensors)

    def __call__(self, members: Array) -> Array:
        if self._part is not None:
            return self._part(members)
        return predict(self.operator, members, self._among).take(self.sensors, axis=1)

    def jacobian(self, members: Array) -> Array | None:
        if self._part is not None:
            return self._part.jacobian(members)
        whole = self.operator.jacobian(members)
        if whole is None:
            return None
        return whole[..., self.sensors, :]

    def locate(self, space: Space) -> Array | None:
        if self._part is not None:
            return self._part.locate(space)
        whole = self.operator.locate(space)
        if whole is None:
            return None
        return whole[self.sensors]

    def observed_limits(self, sensors: int) -> tuple[Array, Array]:
        lower, upper = limits_of(self.operator, self._among)
        return lower[self.sensors], upper[self.sensors]

    def sensor_flags(self) -> ArrayLike | None:
        whole = unusable_in(self.operator, self._among)
        if whole is None:
            return None
        return whole[self.sensors]

    def for_sensors(self, sensors: Indices) -> ObservationOperator | None:
        return _for_sensors(self.operator, self.sensors[sensors])

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        inner = self.operator._with_parameters(parameters)
        if inner is self.operator:
            return self
        return Selection(inner, self.sensors, self._among)

    def _with_mask(self, is_masked: Mask, masked_values: Array) -> ObservationOperator:
        inner = self.operator._with_mask(is_masked, masked_values)
        return Selection(inner, self.sensors, self._among)

    def _quantities(self, size: int, sensors: int) -> Indices:
        return self.operator._quantities(size, self._among)[self.sensors]

    def _among_all(self) -> tuple[Indices, int]:
        inner = self.operator._among_all()
        if inner is None:
            return self.sensors, self._among
        numbers, count = inner
        return numbers[self.sensors], count


class Stack(ObservationOperator):
    """Several operators side by side.

    Args:
        operators: their predictions follow each other in this order.
        sizes: how many predictions each must give. By default that is not checked.
    """

    def __init__(
        self, operators: Sequence[OperatorLike], sizes: Sequence[int] | None = None
    ) -> None:
        self.operators = [as_operator(operator) for operator in operators]
        self._sizes: list[int | None] = [None] * len(self.operators)
        if sizes is not None:
            self._sizes = list(sizes)
        self.is_linear = all(operator.is_linear for operator in self.operators)

    def __call__(self, members: Array) -> Array:
        pairs = zip(self.operators, self._sizes, strict=True)
        return np.hstack([predict(operator, members, size) for operator, size in pairs])

    def jacobian(self, members: Array) -> Array | None:
        parts = []
        for operator in self.operators:
            part = operator.jacobian(members)
            if part is None:
                return None
            parts.append(np.broadcast_to(part, (len(members), *part.shape[-2:])))
        return np.hstack(parts)

    def locate(self, space: Space) -> Array | None:
        parts = []
        for operator in self.operators:
            places = conformed(space, operator.locate(space))
            if places is None:
                return None
            parts.append(places)
        return np.vstack(parts)

    def observed_limits(self, sensors: int) -> tuple[Array, Array]:
        if None in self._sizes:
            return super().observed_limits(sensors)
        lower, upper = np.hstack([limits_of(*part) for part in self._sized_parts()])
        return lower, upper

    def sensor_flags(self) -> ArrayLike | None:
        if None in self._sizes:
            return None
        parts = []
        for operator, count in self._sized_parts():
            flags = unusable_in(operator, count)
            if flags is None:
                flags = np.zeros(count, np.int8)
            parts.append(flags)
        joined = np.concatenate(parts)
        return joined if joined.any() else None

    def for_sensors(self, sensors: Indices) -> ObservationOperator | None:
        if None in self._sizes or (np.diff(sensors) < 0).any():
            return None
        parts = []
        first = 0
        for operator, count in self._sized_parts():
            start, stop = np.searchsorted(sensors, [first, first + count])
            if stop > start:
                parts.append(Selection(operator, sensors[start:stop] - first, count))
            first += count
        return Stack(parts)

    def for_state_of(self, model: ForecastModel) -> ObservationOperator:
        return self._of([as_operator(part.for_state_of(model)) for part in self.operators])

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        return self._of([part._with_parameters(parameters) for part in self.operators])

    def _with_mask(self, is_masked: Mask, masked_values: Array) -> ObservationOperator:
        return self._of([part._with_mask(is_masked, masked_values) for part in self.operators])

    def _quantities(self, size: int, sensors: int) -> Indices:
        if None in self._sizes:
            return np.full(sensors, -1)
        parts = [operator._quantities(size, count) for operator, count in self._sized_parts()]
        return np.concatenate(parts)

    def _sized_parts(self) -> list[tuple[ObservationOperator, int]]:
        """Each operator with its number of sensors, for a stack that knows these."""
        return [(part, size or 0) for part, size in zip(self.operators, self._sizes, strict=True)]

    def _of(self, operators: list[ObservationOperator]) -> Self:
        """A stack of these operators, which is this very one if they are its own."""
        if all(new is old for new, old in zip(operators, self.operators, strict=True)):
            return self
        stack = copy.copy(self)
        stack.operators = operators
        return stack


class _Adapter(ObservationOperator):
    """Changes how an operator is called, and passes on all that it says of its sensors."""

    def __init__(self, operator: ObservationOperator) -> None:
        self.operator = operator
        self.positions = operator.positions
        self.position_axis_names = operator.position_axis_names
        self.pairs_sensors_by_name = operator.pairs_sensors_by_name

    def locate(self, space: Space) -> Array | None:
        return self.operator.locate(space)

    def measured_components(self, size: int) -> Indices | None:
        return self.operator.measured_components(size)

    def observed_limits(self, sensors: int) -> tuple[Array, Array]:
        return self.operator.observed_limits(sensors)

    def sensor_flags(self) -> ArrayLike | None:
        return self.operator.sensor_flags()

    def for_sensors(self, sensors: Indices) -> ObservationOperator | None:
        part = _for_sensors(self.operator, sensors)
        if part is None:
            return None
        return self._around(part)

    def _around(self, operator: ObservationOperator) -> Self:
        adapter = copy.copy(self)
        _Adapter.__init__(adapter, operator)
        return adapter


class _Unmasking(_Adapter):
    """Shows an operator the masked cells as the prior has them."""

    def __init__(
        self, operator: ObservationOperator, is_masked: Mask, masked_values: Array
    ) -> None:
        super().__init__(operator)
        self._is_masked = is_masked
        self._masked_values = masked_values

    def __call__(self, members: Array) -> Array:
        return self.operator(np.where(self._is_masked, self._masked_values, members))

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        inner = self.operator._with_parameters(parameters)
        if inner is self.operator:
            return self
        return self._around(inner)


class _WithParameters(_Adapter):
    """Gives the parameters to a class whose `__call__` takes them."""

    _parameters: Parameters | None = None

    def __call__(self, members: Array) -> Array:
        parameters = self._parameters or Parameters({}, set())
        return self.operator(members, parameters)  # type: ignore[call-arg]

    def without_masked_cells(self, is_masked: Mask) -> ObservationOperator | None:
        avoiding = self.operator.without_masked_cells(is_masked)
        if avoiding is None:
            return None
        return self._around(avoiding)

    def sparse_form(self, size: int) -> tuple[Indices, ObservationOperator] | None:
        return sparse_form_of(self.operator, size)

    def for_state_of(self, model: ForecastModel) -> ObservationOperator:
        return as_operator(self.operator.for_state_of(model))

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        bound = copy.copy(self)
        bound._parameters = following(self._parameters, parameters)
        return bound


OperatorLike = ObservationOperator | Callable[..., ArrayLike]


def as_operator(operator: OperatorLike) -> ObservationOperator:
    """One that is called with the members alone."""
    if isinstance(operator, type):
        raise InputError(f"The operator is a class. Make one with {operator.__name__}(...).")
    if not isinstance(operator, ObservationOperator):
        return Function(operator)
    if _method_takes_parameters(type(operator).__call__):
        return _WithParameters(operator)
    return operator


@functools.lru_cache(maxsize=256)
def _method_takes_parameters(method: Callable[..., object]) -> bool:
    return _needed_arguments(method) == 3  # with `self`


def _needed_arguments(function: Callable[..., object]) -> int:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is built in
        return 1
    positional = (a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD))
    return sum(a.default is a.empty for a in positional)


@functools.lru_cache(maxsize=256)
def _knows_the_call(cls: type, shortcut: str) -> bool:
    """Whether this method was written with the class's `__call__` in view.

    A subclass that changes only `__call__` may read other cells, or hold a number for each sensor.
    An inherited shortcut knows nothing of that, whereas going without one is always right.
    """
    for base in cls.__mro__:
        if shortcut in vars(base):
            return True
        if "__call__" in vars(base) and _Adapter not in base.__bases__:
            return False
    return False


def _for_sensors(operator: ObservationOperator, sensors: Indices) -> ObservationOperator | None:
    if not _knows_the_call(operator.__class__, "for_sensors"):  # type: ignore[arg-type]
        return None
    return operator.for_sensors(sensors)


def sparse_form_of(
    operator: ObservationOperator, size: int
) -> tuple[Indices, ObservationOperator] | None:
    """The operator's `sparse_form`, checked."""
    if not _knows_the_call(operator.__class__, "sparse_form"):  # type: ignore[arg-type]
        return None
    form = operator.sparse_form(size)
    if form is None:
        return None
    components = np.asarray(form[0])
    if components.ndim != 1 or components.dtype.kind not in "iu" or (components < 0).any():
        raise ModelError(
            f"{type(operator).__name__}.sparse_form must return a flat array of indices from 0 up, "
            "and an operator."
        )
    if components.max(initial=0) >= size:
        raise InputError(
            f"An operator reads beyond the fields' {size} values. Indices count from 0."
        )
    return components.astype(np.intp, copy=False), as_operator(form[1])


def components_read(operator: ObservationOperator, size: int) -> Indices | None:
    """The component that each sensor reads, if that is all that it does."""
    return operator._components(size)


def components_measured(operator: ObservationOperator, size: int) -> Indices | None:
    """For each sensor a component of its quantity, or None unless every sensor has one."""
    measured = operator.measured_components(size)
    if measured is None or np.min(measured, initial=0) < 0:
        return None
    return np.asarray(measured)


def quantities_of(operator: ObservationOperator, size: int, sensors: int) -> Indices:
    """For each sensor a component of its quantity, or −1. It sees through stacks and selections."""
    return operator._quantities(size, sensors)


def operator_given(operator: ObservationOperator, parameters: Parameters) -> ObservationOperator:
    return operator._with_parameters(parameters)


def takes_parameters(operator: ObservationOperator) -> bool:
    return operator._with_parameters(_ANY_PARAMETERS) is not operator


def limits_of(operator: ObservationOperator, sensors: int) -> tuple[Array, Array]:
    return operator.observed_limits(sensors)


def unusable_in(operator: ObservationOperator, sensors: int) -> NDArray[np.int8] | None:
    """The operator's `sensor_flags`, checked."""
    declared = operator.sensor_flags()
    if declared is None:
        return None
    flags = np.asarray(declared)
    if flags.ndim != 1 or not np.isin(flags[flags != 0], _SENSOR_FLAGS).all():
        raise ModelError(
            "The operator's sensor_flags must give each sensor 0 (usable), 7 (outside the grid) or "
            "8 (on a masked cell)."
        )
    if len(flags) != sensors:
        raise _miscount(len(flags), sensors)
    return flags.astype(np.int8, copy=False)


def with_mask(
    operator: ObservationOperator, is_masked: Mask, masked_values: Array
) -> ObservationOperator:
    """For members in which a fill value has replaced the `masked_values`."""
    return operator._with_mask(is_masked, masked_values)


def sensor_numbers(operator: ObservationOperator, count: int) -> Indices:
    """The number of each of its `count` observations among all sensors, whichever are missing."""
    numbered = among_all(operator)
    return np.arange(count) if numbered is None else numbered[0]


def among_all(operator: ObservationOperator) -> tuple[Indices, int] | None:
    """If its sensors are only some of a run's: which, and how many the run has."""
    return operator._among_all()


def predict(operator: ObservationOperator, members: Array, sensors: int | None = None) -> Array:
    """`operator(members)`, with its shape checked."""
    try:
        predicted = as_floats(operator(members), "The operator's result")
    except DafilterError:
        raise
    except Exception as error:
        raise ModelError(f"The operator raised {explain(error)}.") from error
    if predicted.ndim != 2 or len(predicted) != len(members):
        raise ModelError(
            f"The operator returned shape {predicted.shape} for {len(members)} members. "
            "Return (members, observations), one member a row."
        )
    if sensors is not None and predicted.shape[1] != sensors:
        raise _miscount(predicted.shape[1], sensors)
    return np.ascontiguousarray(predicted)


def _miscount(outputs: int, sensors: int) -> InputError:
    return InputError(
        f"The operator predicts {outputs} observation(s), but {sensors} are given. "
        "Give one for each of its outputs, with NaN for those not observed."
    )
