"""Hold the labels of the inputs against the model's, since the numbers are paired by position."""

import warnings
from collections.abc import Iterator
from typing import Any

from dafilter._core.arguments import Array, as_finite
from dafilter._core.errors import DafilterWarning, InputError, listing
from dafilter._core.labels import folded, without_units
from dafilter._core.layout import Layout
from dafilter._core.observations import Observations
from dafilter._core.operator import ObservationOperator, Stack
from dafilter._core.units import surely_differ


def check_sensors(observations: Observations, layout: Layout) -> None:
    """Refuse sensors that are plainly in the wrong order, and warn of units that differ."""
    assert observations.operator is not None
    for operator, first, count in _kinds(observations.operator, 0, observations.size):
        measured = operator._measured(layout.observable)
        if measured is None or len(measured) != count or measured.max() >= layout.observable:
            continue
        own = slice(first, first + count)
        names = (observations.names or [])[own]
        if names and layout.names:
            components = [layout.names[k] for k in measured]
            if _is_shuffled(names, components):
                raise InputError(
                    f"The sensors are {listing(names)}, but the operator predicts "
                    f"{listing(components)}. Put `columns` in the operator's order."
                )
        if observations.units and layout.units:
            pairs = zip(observations.units[own], (layout.units[k] for k in measured), strict=True)
            for seen, modelled in dict.fromkeys(pairs):
                if seen != modelled and surely_differ(seen, modelled):
                    message = (
                        f"Observations in {seen} are compared with a state in {modelled}, and "
                        "nothing is converted. Rescale them, or use the operator `linear`."
                    )
                    warnings.warn(message, DafilterWarning, stacklevel=4)


def checked_truth(truth: Any, times: int, layout: Layout) -> Array:
    """(T, d), with or without estimated parameters. A table's columns are taken by their names."""
    table, wanted = as_finite(truth, "truth"), (times, layout.observable)
    if table.shape not in (wanted, (times, layout.size)):
        raise InputError(
            f"truth has shape {table.shape}. Give the state at each observation time, {wanted}."
        )
    columns, names = list(getattr(truth, "columns", ())), (layout.names or [])[: table.shape[1]]
    if _is_shuffled(columns, names):
        return table[:, [_plain(columns).index(name) for name in _plain(names)]]
    return table


def _kinds(
    operator: ObservationOperator, first: int, count: int | None
) -> Iterator[tuple[ObservationOperator, int, int]]:
    """The operators that `merge` has joined, each with its first sensor and their number."""
    if isinstance(operator, Stack) and None not in operator._sizes:
        for part, size in zip(operator.operators, operator._sizes, strict=True):
            yield from _kinds(part, first, size)
            first += size or 0
    elif count:
        yield operator, first, count


def _plain(labels: list[str]) -> list[str]:
    return [folded(without_units(label)) for label in labels]


def _is_shuffled(labels: list[str], names: list[str]) -> bool:
    if len(set(names)) != len(labels):  # a field's points share a name
        return False
    given, wanted = _plain(labels), _plain(names)
    return given != wanted and sorted(given) == sorted(wanted) and len(set(given)) == len(given)
