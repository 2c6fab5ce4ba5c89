"""Fit a series of observations to a run's mask and localisation."""

import copy
import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dafilter._core.operator import components_read, unusable_in
from dafilter._driver.schedule import Part
from dafilter._geometry.space import HalfWidths, ObservationType, Space, changed
from dafilter._localisation.tapers import EVERYWHERE, is_unreached, taper_of
from dafilter._series.observations import Observations, provenance_of
from dafilter._series.observed_values import Flag
from dafilter._state.layout import Layout
from dafilter._support.errors import DafilterWarning, InputError


def note_kinds(layout: Layout, series: Observations) -> None:
    """Tell the layout's space of kinds of sensor that have a reach of their own."""
    parts = provenance_of(series).kinds or [series]
    kinds = [ObservationType(part.localisation, part.updates) for part in parts]
    if all(kind == ObservationType(None, None) for kind in kinds):
        return
    if layout.space is None:
        raise InputError(
            f"`localisation` and `updates` need positions. Give {layout.owner} `positions` or a `grid`."
        )
    kind_of = np.repeat(np.arange(len(parts)), [part.size for part in parts])
    layout.space = changed(layout.space, kinds=kinds, kind_of=kind_of)
    for kind in kinds:
        taper_of(layout.space, EVERYWHERE, kind)  # a slip shows now, and not at its first use


def placed(
    series: Observations, layout: Layout, localisation: HalfWidths | str | None
) -> Observations:
    """With an operator that knows the mask, and flags for the sensors that can have no effect."""
    assert series.operator is not None
    operator = layout.masking(series.operator)
    space = layout.space
    flags = unusable_in(operator, series.size)
    flags = np.zeros(series.size, np.int8) if flags is None else flags.copy()
    half_widths = None if space is None else fixed_reach(space, localisation)
    # A sensor that reads a component always reaches that one.
    if half_widths is not None and components_read(operator, layout.observable) is None:
        assert space is not None
        sensors = layout.locate(operator)
        if sensors is not None and len(sensors) == series.size:  # or else the filter explains
            flags[is_unreached(space, sensors, half_widths) & (flags == 0)] = Flag.UNREACHED
    warn_of_misplaced(flags, space, localisation)
    result = copy.copy(series)
    result.operator = operator
    result.unusable = flags if flags.any() else None
    return result


def fixed_reach(space: Space, localisation: HalfWidths | str | None) -> HalfWidths | None:
    """The half-widths, if some are known beforehand."""
    if isinstance(localisation, float | Mapping):
        return localisation
    return EVERYWHERE if space.kinds else None


def warn_of_misplaced(flags: NDArray[np.int8], space: Space | None, localisation: object) -> None:
    for flag, problem in _PROBLEMS.items() if np.count_nonzero(flags) else ():
        if np.count_nonzero(flags == flag) > len(flags) / 2:
            message = problem.format(localisation, " km" if space and space.radius else "")
            warnings.warn(message, DafilterWarning, stacklevel=5)
    if space and space.vertical and isinstance(localisation, float):
        _check_depth(space, localisation)


def placed_like(part: Part, first: Observations) -> Part:
    """A later part of the same series."""
    series = copy.copy(part.observations)
    series.operator = first.operator
    series.unusable = first.unusable
    return part._replace(observations=series)


_PROBLEMS = {
    Flag.OUTSIDE: "Most sensors lie outside the grid, and are left out. Check their positions.",
    Flag.MASKED: "Most sensors lie on masked cells, and are left out. Check their positions.",
    Flag.UNREACHED: "Most sensors reach nothing within a half-width of {}{}. Raise `localisation`.",
}


def _check_depth(space: Space, half_width: float) -> None:
    assert space.vertical is not None
    levels = space.positions[:, space.vertical.axis]
    name = space.vertical.name
    extent = np.nanmax(levels) - np.nanmin(levels)
    if space.radius and 0 < extent < taper_of(space, half_width).vertical / 2:
        warnings.warn(
            f"With localisation = {half_width:g}, an observation acts in full at every {name}. Set "
            f"localisation = {{horizontal = {half_width:g}, {name} = ...}}, or leave `{name}` out "
            "if this is what you want.",
            DafilterWarning,
            stacklevel=5,
        )
