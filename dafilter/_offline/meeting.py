"""Bring each kind of observation to the field that it measures."""

from __future__ import annotations

import copy
import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.within import as_step
from dafilter._core.operator import ObservationOperator, as_operator
from dafilter._core.step import AnalysisStep
from dafilter._driver.workers import Pool
from dafilter._offline.member import Member
from dafilter._offline.members import Members
from dafilter._offline.mesh import is_off_the_mesh
from dafilter._offline.own_times import (
    Shares,
    on_clock_of,
    records_of,
    require_same_records,
    with_own_times,
)
from dafilter._offline.placing import require_named_axes
from dafilter._offline.sampling import Reading, levels_for_localisation, readings_of, sampled
from dafilter._offline.sensors import Predicted, Source
from dafilter._offline.verticals import Column, first_column, places_in_state, split, vertical_for
from dafilter._series.observations import Flag, Observations, provenance_of, with_provenance
from dafilter._state.identity_model import outline_of
from dafilter._support.arguments import Array, Indices, Mask, as_number
from dafilter._support.errors import (
    DafilterWarning,
    InputError,
    NothingObservedError,
    listing,
    require_known,
)
from dafilter._support.labels import plain
from dafilter._support.units import are_convertible, conversion_between
from dafilter.observations._interpolate import Interpolate, field_of, interpolation_for
from dafilter.observations._pairing import positions_for, require_one_quantity

Kinds = Mapping[str, str | Mapping[str, Any]]
_QUANTITIES = ("K", "m s-1", "Pa")  # whose units are seldom spelt so loosely as to be another's


class Request(NamedTuple):
    """Some observations, and what the user says of them. Without an operator they are interpolated."""

    series: Observations
    predicted: ArrayLike | None = None
    field: str | None = None
    kinds: Kinds | None = None


class _Target(NamedTuple):
    """The sensors of one field, and what its values are multiplied by for each."""

    sensors: Indices
    scales: Array


def requests_for(series: Any, predicted: ArrayLike | None, kinds: Kinds | None) -> list[Request]:
    """One for each type of observation that has been merged into the series."""
    if not isinstance(series, Observations):
        raise InputError(
            f"The observations are a {type(series).__name__}. Read them with read_observations."
        )
    parts = provenance_of(series).kinds
    if parts and predicted is not None:
        raise InputError("`predicted` needs one entry for each kind. Pass the kinds as a list.")
    return [Request(part, predicted, None, kinds) for part in parts or [series]]


def settled_vertical(
    first: Member, names: Sequence[str], series: Sequence[Observations], step: AnalysisStep
) -> str | None:
    """That of the state. This is also where the format has its say on the choice of `names`."""
    for remark in first.ask("remarks", list(names)):
        warnings.warn(remark, DafilterWarning, stacklevel=3)
    half_widths = [as_step(step).localisation, *(each.localisation for each in series)]
    return vertical_for(first_column(first, names), series, half_widths)


class Meeting(NamedTuple):
    """`vertical` is that of the `source`, as `vertical_for` has chosen it."""

    members: Members
    source: Source
    vertical: str | None
    pool: Pool | None = None

    def explained(self, request: Request) -> Observations:
        """With an operator for this very state."""
        series = request.series
        if series.error is None:
            raise InputError(
                "How accurate are the observations? Give them an `error` law, or `error_sd`."
            )
        if request.predicted is not None:
            return self._predicted(series, request.predicted)
        operator = series.operator
        if operator is not None and type(operator) is not Interpolate:
            _require_instants(series)
            return series.using(as_operator(operator.for_state_of(self.source.model)), series.error)
        return self._interpolated(request)

    def _predicted(self, series: Observations, predicted: ArrayLike) -> Observations:
        count = len(self.members.labels)
        if np.shape(predicted) != (count, series.size):
            raise InputError(
                f"The predicted observations have shape {np.shape(predicted)}. Give one for each of "
                f"the {count} members and the {series.size} observations that were read."
            )
        positions = None if series.positions is None else self._places_of(series)
        result = copy.copy(series)
        result.spans = result.statistics = None  # the user's own operator has honoured them
        return _with_table(result, Predicted(predicted, positions))

    def _places_of(self, series: Observations) -> Array:
        """For localisation, of sensors that the user has predicted."""
        with self.members.opened(0) as first:
            column = first_column(first, self.members.names)
            if column is not None and (column.usual or provenance_of(series).level_kinds):
                places, groups = split(series, self.source.grid)
                return places_in_state(column, self.vertical, places, groups)
        return positions_for(series, self.source.model, outline_of(self.source.model), None)

    def _interpolated(self, request: Request) -> Observations:
        series, given = request.series, request.series.operator
        field = request.field
        if isinstance(given, Interpolate):
            field = field_of(given)
            series = with_provenance(
                series, provenance_of(series)._replace(axes=(), levels=("", None), level_kinds=())
            )
            series.positions = np.asarray(given.positions)
        if series.positions is None:
            raise InputError(
                "Where are the sensors? Name their coordinates with `position`, or give the operator "
                "its `positions` in the order of `columns`."
            )
        names = self.members.names
        with self.members.opened(0) as first:
            records = records_of(first, names[0])
            known = first.observable
        times = on_clock_of(series, records)
        shares = None
        if times is None:
            _require_instants(series)
        else:
            assert records is not None
            require_same_records(self.members, records, self.pool)
            series, shares = with_own_times(series, str(records.dimension), times)
        targets = _targets_of(series, field, None if given else request.kinds, names, known)
        with self.members.opened(0) as first:
            is_outside = np.zeros(series.size, bool)
            for name, target in targets.items():
                require_named_axes(first, name, provenance_of(series).axes)
                is_outside[target.sensors] = is_off_the_mesh(first, name, series)[target.sensors]
            is_plain = (
                shares is None and not is_outside.any() and self._is_plain(first, series, targets)
            )
            if not is_plain:
                readings = self._readings(first, series, targets, shares)
                places, groups = levels_for_localisation(series, self.source.grid, readings)
                places = places_in_state(first_column(first, names), self.vertical, places, groups)
            units = {name: str(first.variable(name).attrs.get("units", "")) for name in targets}
        for name, target in targets.items():
            _require_same_quantity(series, target.sensors, name, units[name])
        if not is_plain:
            return self._sampled(series, targets, units, shares, readings, places, is_outside)
        # The cells of such a field are read along with the state, and its analysis is interpolated too.
        model = self.source.model
        operator: ObservationOperator
        operator = (
            given.for_state_of(model) if given else interpolation_for(series, model, *targets)
        )
        return request.series.using(operator, series.error)  # type: ignore[arg-type]

    def _is_plain(
        self, first: Member, series: Observations, targets: Mapping[str, _Target]
    ) -> bool:
        """Whether all sensors read one analysed field as it is, on levels that all members share."""
        (name, target), *others = targets.items()
        is_whole = len(target.sensors) == series.size and (target.scales == 1).all()
        if others or not is_whole or name not in self.members.names or self.vertical:
            return False
        if provenance_of(series).level_kinds or first.formats_record():
            return False
        column = Column(first, name)
        field, vertical = column.own.fields[0], column.own.vertical
        levels = np.zeros(1) if vertical is None else field.axes[vertical.name]
        is_converted = any(conversion_between(field.units, x) for x in set(series.units or ()))
        return not column.usual and levels.size == max(levels.shape) and not is_converted

    def _readings(
        self,
        first: Member,
        series: Observations,
        targets: Mapping[str, _Target],
        shares: Shares | None,
    ) -> list[Reading]:
        readings: list[Reading] = []
        for name, target in targets.items():
            readings += readings_of(first, series, name, target.sensors, shares, self.vertical)
        return readings

    def _sampled(
        self,
        series: Observations,
        targets: Mapping[str, _Target],
        units: Mapping[str, str],
        shares: Shares | None,
        readings: Sequence[Reading],
        places: Array,
        is_outside: Mask,
    ) -> Observations:
        table, flags = sampled(self.members, readings, series.size, self.pool)
        flags[is_outside] = Flag.OUTSIDE
        if shares is not None:
            flags[shares.is_outside] = Flag.OUTSIDE
        operator = Predicted(table, places)
        operator.labels = np.full(series.size, "", object)
        seen_in = np.array(series.units or [""] * series.size)
        for name, (sensors, scales) in targets.items():
            operator.labels[sensors] = name
            table[:, sensors] *= scales
            as_stored = sensors[scales == 1]
            for unit in set(seen_in[as_stored]):
                own = as_stored[seen_in[as_stored] == unit]
                conversion = conversion_between(units[name], unit)
                if conversion is not None:
                    table[:, own] = conversion(table[:, own])
                elif name in self.members.names and shares is None:
                    operator.fields[own] = self.members.names.index(name)
        flags[operator.labels == ""] = Flag.UNMAPPED
        table[:, flags > 0] = np.nan
        operator.flags = flags
        if np.isin(flags, (Flag.OUTSIDE, Flag.UNMAPPED)).all():
            assert series.positions is not None
            example = ", ".join(f"{x:g}" for x in series.positions[flags.argmin()])
            raise NothingObservedError(
                f"Every sensor lies outside the grid, the first at {example}. Check the units, in "
                "which a pressure is in Pa unless it says otherwise; the signs; and the order of the "
                f"coordinates. The grid has {self.source.grid.extent()}."
            )
        return _with_table(series, operator)


def _with_table(series: Observations, operator: Predicted) -> Observations:
    result = copy.copy(series)
    result.operator = operator
    result.skip_undefined = np.ones(series.size, bool)
    return result


def _targets_of(
    series: Observations,
    field: str | None,
    kinds: Kinds | None,
    analysed: list[str],
    known: list[str],
) -> dict[str, _Target]:
    """By the fields' names. A sensor whose kind has no field is in none."""
    quantities = provenance_of(series).quantities or series.names or [""] * series.size
    present, of_sensors = np.unique(quantities, return_inverse=True)
    if kinds is None:
        named = {kind: x for kind in present for x in analysed if plain([x]) == plain([kind])}
        if field is None and len(named) < len(present) and len(analysed) > 1:
            raise InputError(
                f"The model has several fields. Choose a `field` of: {listing(analysed)}. Or give each "
                f"of {listing(present, 4)} its own with `kinds`."
            )
        kinds = (
            named
            if field is None and len(named) == len(present)
            else dict.fromkeys(present, field or analysed[0])
        )
    _warn_of_misspelt(kinds, present.tolist())
    entries = {k: _entry(kinds[kind]) for k, kind in enumerate(present) if kind in kinds}
    require_known("field", [name for name, _ in map(_entry, kinds.values())], known)
    if not entries:
        raise NothingObservedError(
            f"`kinds` names none of the kinds that are there: {listing(present)}."
        )
    scales = np.array([entries.get(k, ("", 1.0))[1] for k in range(len(present))])[of_sensors]
    targets = {}
    for name in dict.fromkeys(name for name, _ in entries.values()):
        is_own = np.isin(of_sensors, [k for k, entry in entries.items() if entry[0] == name])
        targets[name] = _Target(np.flatnonzero(is_own), scales[is_own])
    return targets


def _entry(entry: str | Mapping[str, Any]) -> tuple[str, float]:
    """The field of an entry of `kinds`, and its scale."""
    if isinstance(entry, str):
        return entry, 1.0
    if not isinstance(entry, Mapping) or "field" not in entry or entry.keys() - {"field", "scale"}:
        raise InputError(
            'Give a kind a field\'s name, or such as { field = "salt", scale = 0.001 }.'
        )
    return str(entry["field"]), as_number(entry.get("scale", 1.0), "scale")


def _warn_of_misspelt(kinds: Kinds, present: list[str]) -> None:
    """A kind may well be absent from one cycle's file, so only a near miss is pointed out."""
    left = [kind for kind in present if kind not in kinds]
    for kind in kinds.keys() - set(present):
        close = difflib.get_close_matches(kind.upper(), [x.upper() for x in left], 1, 0.97)
        if close:
            meant = next(x for x in left if x.upper() == close[0])
            message = f"`kinds` names {kind}, but the file has {meant}, which is left out."
            warnings.warn(f"{message} Check the spelling.", DafilterWarning, stacklevel=2)


def _require_same_quantity(series: Observations, sensors: Indices, field: str, units: str) -> None:
    quantities = provenance_of(series).quantities
    if quantities:
        require_one_quantity((quantities[k] for k in sensors), field, units)
    for seen in {series.units[k] for k in sensors} if series.units else ():
        own, others = ([x for x in _QUANTITIES if are_convertible(x, y)] for y in (seen, units))
        if own and others and own != others:
            raise InputError(
                f"Observations in {seen} cannot be of {field}, which is in {units}. Name their own "
                "`field`, or give each kind its field with `kinds`."
            )


def _require_instants(series: Observations) -> None:
    """Of observations that are all compared with one record."""
    if series.spans is None:
        return
    pairs = zip(series.names or [""] * series.size, series.statistics or (), strict=False)
    totals = {name for name, statistic in pairs if statistic == "sum"}
    if totals:
        raise InputError(
            f"{listing(totals)} is a total over time, which one state cannot give. Use rates."
        )
    message = (
        "The observations are means over time, but the members have no records to average. If "
        'the members stand for such means, confirm it with statistic = "point".'
    )
    if provenance_of(series).has_stated_span:
        raise InputError(f"{message} Or remove `span`.")
    warnings.warn(message, DafilterWarning, stacklevel=2)
