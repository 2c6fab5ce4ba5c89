"""The interface from states to what the sensors would read."""

from __future__ import annotations

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.parameters import Parameters
from dafilter._geometry.space import Space, as_positions, conformed
from dafilter._support.arguments import Array, Indices, Mask, as_floats
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.settings import Configured

_ANY = Parameters(None, set())


class ObservationOperator(Configured, ABC):
    """Predicts p observations from each member. A subclass writes `__call__`.

    Attributes:
        positions: (p,) or (p, axes), where the sensors lie. For localisation.
        is_linear: promises that the operator is x ↦ H x, which lets filters take faster forms.
    """

    positions: ArrayLike | None = None
    is_linear: bool = False
    _is_by_name = False  # its order of sensors is checked against their names
    _axes: Sequence[str] = ()  # the names of the columns of `positions`

    @abstractmethod
    def __call__(self, members: Array) -> Array:
        """(N, d) → (N, p). Leave the input unchanged."""

    def jacobian(self, members: Array) -> Array | None:
        """At the `members`: (N, p, d), or (p, d) if it is the same everywhere; None if unknown."""
        return None

    def locate(self, space: Space) -> Array | None:
        """The sensors' positions (p, axes), for a state whose components lie in `space`."""
        return None if self.positions is None else as_positions(self.positions)

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        """With these values for each member. Itself if it reads none."""
        return self

    def _components(self, size: int) -> Indices | None:
        """The component that each sensor reads, if that is all that it does."""
        return None

    def _measured(self, size: int) -> Indices | None:
        """For each sensor, a component that holds the same quantity."""
        return self._components(size)

    def _limits(self, sensors: int) -> tuple[Array, Array]:
        """The least and the most that each sensor's quantity can be."""
        return np.full(sensors, -np.inf), np.full(sensors, np.inf)

    def _among_all(self) -> tuple[Indices, int] | None:
        """If these are only some of a run's sensors: which, and how many there are."""
        return None

    def _only(self, sensors: Indices) -> ObservationOperator | None:
        """One for these sensors, if that costs less than predicting all."""
        return None

    def _unusable(self, sensors: int) -> NDArray[np.int8] | None:
        """A flag for each sensor, if some can never be predicted."""
        return None

    def _with_mask(self, is_masked: Mask, fill: Array) -> ObservationOperator:
        """For members in which a stand-in has replaced the `fill` of masked cells."""
        return _Unmasking(self, is_masked, fill)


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
        self.function, self._jacobian, self.positions = function, jacobian, positions
        self._takes_parameters = _needed_arguments(function) == 2

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        if not self._takes_parameters:
            return self
        given = copy.copy(self)
        given._parameters = parameters
        return given

    def __call__(self, members: Array) -> Array:
        more = [self._parameters or Parameters({}, set())] * self._takes_parameters
        # A copy, so that a function that works in place cannot spoil the ensemble.
        predicted = as_floats(self.function(np.array(members), *more), "The operator's result")
        return predicted[:, None] if predicted.shape == (len(members),) else predicted

    def jacobian(self, members: Array) -> Array | None:
        if self._jacobian is None:
            return None
        return as_floats(self._jacobian(members), "The operator's Jacobian")


def _needed_arguments(function: Callable[..., object]) -> int:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is built in
        return 1
    positional = (a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD))
    return sum(a.default is a.empty for a in positional)


class Selection(ObservationOperator):
    """Some of another operator's sensors, in any order and with repeats."""

    def __init__(self, operator: ObservationOperator, sensors: Indices, among: int) -> None:
        self._among = among
        self.operator, self.sensors, self.is_linear = operator, sensors, operator.is_linear

    @functools.cached_property
    def _part(self) -> ObservationOperator | None:
        return self.operator._only(self.sensors) if len(self.sensors) else None

    def _only(self, sensors: Indices) -> ObservationOperator | None:
        return self.operator._only(self.sensors[sensors])

    def _with_mask(self, is_masked: Mask, fill: Array) -> ObservationOperator:
        return Selection(self.operator._with_mask(is_masked, fill), self.sensors, self._among)

    def _unusable(self, sensors: int) -> NDArray[np.int8] | None:
        whole = self.operator._unusable(self._among)
        return None if whole is None else whole[self.sensors]

    def __call__(self, members: Array) -> Array:
        if self._part is not None:
            return self._part(members)
        return predict(self.operator, members, self._among).take(self.sensors, axis=1)

    def jacobian(self, members: Array) -> Array | None:
        if self._part is not None:
            return self._part.jacobian(members)
        whole = self.operator.jacobian(members)
        return None if whole is None else whole[..., self.sensors, :]

    def locate(self, space: Space) -> Array | None:
        if self._part is not None:
            return self._part.locate(space)
        whole = self.operator.locate(space)
        return None if whole is None else whole[self.sensors]

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        inner = self.operator._with_parameters(parameters)
        return self if inner is self.operator else Selection(inner, self.sensors, self._among)

    def _among_all(self) -> tuple[Indices, int]:
        inner = self.operator._among_all()
        return (self.sensors, self._among) if inner is None else (inner[0][self.sensors], inner[1])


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
        self._sizes = [None] * len(self.operators) if sizes is None else list(sizes)
        self.is_linear = all(operator.is_linear for operator in self.operators)

    def __call__(self, members: Array) -> Array:
        pairs = zip(self.operators, self._sizes, strict=True)
        return np.hstack([predict(operator, members, size) for operator, size in pairs])

    def jacobian(self, members: Array) -> Array | None:
        parts = [j for operator in self.operators if (j := operator.jacobian(members)) is not None]
        if len(parts) < len(self.operators):
            return None
        return np.hstack([np.broadcast_to(j, (len(members), *j.shape[-2:])) for j in parts])

    def locate(self, space: Space) -> Array | None:
        places = (conformed(space, operator.locate(space)) for operator in self.operators)
        parts = [own for own in places if own is not None]
        return np.vstack(parts) if len(parts) == len(self.operators) else None

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        given = [operator._with_parameters(parameters) for operator in self.operators]
        if all(new is old for new, old in zip(given, self.operators, strict=True)):
            return self
        stack = copy.copy(self)
        stack.operators = given
        return stack

    def _with_mask(self, is_masked: Mask, fill: Array) -> ObservationOperator:
        stack = copy.copy(self)
        stack.operators = [operator._with_mask(is_masked, fill) for operator in self.operators]
        return stack

    def _unusable(self, sensors: int) -> NDArray[np.int8] | None:
        if None in self._sizes:
            return None
        parts = [
            (x._unusable(n or 0), n or 0) for x, n in zip(self.operators, self._sizes, strict=True)
        ]
        flags = np.concatenate([np.zeros(n, np.int8) if own is None else own for own, n in parts])
        return flags if flags.any() else None

    def _only(self, sensors: Indices) -> ObservationOperator | None:
        if None in self._sizes or (np.diff(sensors) < 0).any():
            return None
        firsts = np.cumsum([0, *(size or 0 for size in self._sizes)])
        groups = np.split(sensors, np.searchsorted(sensors, firsts[1:-1]))
        parts = zip(self.operators, groups, firsts, np.diff(firsts), strict=False)
        return Stack([Selection(x, own - first, size) for x, own, first, size in parts if len(own)])


class _Unmasking(ObservationOperator):
    """Shows a user's operator the masked cells as they are."""

    def __init__(self, operator: ObservationOperator, is_masked: Mask, fill: Array) -> None:
        self.operator, self._is_masked, self._fill = operator, is_masked, fill
        self.positions, self.is_linear = operator.positions, False

    def __call__(self, members: Array) -> Array:
        return self.operator(np.where(self._is_masked, self._fill, members))

    def locate(self, space: Space) -> Array | None:
        return self.operator.locate(space)

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        inner = self.operator._with_parameters(parameters)
        return self if inner is self.operator else _Unmasking(inner, self._is_masked, self._fill)


OperatorLike = ObservationOperator | Callable[..., ArrayLike]


def as_operator(operator: OperatorLike) -> ObservationOperator:
    if isinstance(operator, ObservationOperator):
        return operator
    if isinstance(operator, type):
        raise InputError(f"The operator is a class. Make one with {operator.__name__}(...).")
    return Function(operator)


def components_read(operator: ObservationOperator, size: int) -> Indices | None:
    return operator._components(size)


def components_measured(operator: ObservationOperator, size: int) -> Indices | None:
    return operator._measured(size)


def quantities_of(operator: ObservationOperator, size: int, sensors: int) -> Indices:
    """Like `components_measured`, but through stacks and selections, with −1 where there is none."""
    if isinstance(operator, Selection):
        return quantities_of(operator.operator, size, operator._among)[operator.sensors]
    if isinstance(operator, Stack) and None not in operator._sizes:
        pairs = zip(operator.operators, operator._sizes, strict=True)
        return np.concatenate([quantities_of(part, size, count or 0) for part, count in pairs])
    measured = operator._measured(size)
    return np.full(sensors, -1) if measured is None or len(measured) != sensors else measured


def operator_given(operator: ObservationOperator, parameters: Parameters) -> ObservationOperator:
    return operator._with_parameters(parameters)


def takes_parameters(operator: ObservationOperator) -> bool:
    return operator._with_parameters(_ANY) is not operator


def limits_of(operator: ObservationOperator, sensors: int) -> tuple[Array, Array]:
    return operator._limits(sensors)


def unusable_in(operator: ObservationOperator, sensors: int) -> NDArray[np.int8] | None:
    flags = operator._unusable(sensors)
    return flags if flags is not None and len(flags) == sensors else None


def with_mask(operator: ObservationOperator, is_masked: Mask, fill: Array) -> ObservationOperator:
    return operator._with_mask(is_masked, fill)


def among_all(operator: ObservationOperator) -> tuple[Indices, int] | None:
    return operator._among_all()


def pairing_of(operator: ObservationOperator) -> tuple[bool, Sequence[str]]:
    """Whether it pairs sensors by name, and the names of its positions' axes."""
    return operator._is_by_name, operator._axes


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
        raise InputError(
            f"The operator predicts {predicted.shape[1]} observation(s), but {sensors} are given. "
            "Give one for each of its outputs, with NaN for those not observed."
        )
    return np.ascontiguousarray(predicted)
