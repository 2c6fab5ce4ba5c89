"""Write the runs of many series as one file, with only a block of one of them in memory.

These are CF's two multidimensional forms. Series whose times largely agree share one axis `time`.
Others would leave that almost empty, so they lie along `row`, and `time` is (series, row).
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import netCDF4
import numpy as np
from numpy.typing import NDArray

from dafilter._storage.archive import Tree
from dafilter._storage.result import write_checkpoint, write_values
from dafilter._storage.schema import VARIABLES
from dafilter._support.capacity import require_disk
from dafilter._support.clock import MICROSECONDS
from dafilter._support.netcdf_access import NETCDF_LOCK

_AXES = {"time": "row", "ensemble_time": "ensemble_row"}  # and their names where none is shared
_EMPTIEST = 10  # how many times longer a shared axis may be than the longest series
_VALUES_AT_ONCE = 1_000_000
_UNITS = {unit: MICROSECONDS[unit] for unit in ("days", "hours", "minutes", "seconds")}
_UNITS["microseconds"] = 1
_TEXTS = {  # attributes of a run, which become variables
    "changes": "what its resumes have noted",
    "learning": "what was learned from its record, as JSON",
    "correction": "its model's correction, as JSON",
}
_OF_ONE_RUN = ("status", "assimilated_cycles", "scenario", *_TEXTS)
_NUMPY_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


class _Variable(NamedTuple):
    dimensions: tuple[str, ...]
    dtype: Any
    attributes: Tree
    is_label: bool


@dataclasses.dataclass
class _Survey:
    """What the parts hold between them."""

    attributes: Tree = dataclasses.field(default_factory=dict)
    of_time: Tree = dataclasses.field(default_factory=dict)  # the first part's attributes of it
    times: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    variables: dict[str, _Variable] = dataclasses.field(default_factory=dict)
    # The labels that do not run along time: for each name, the series' number → its values.
    labels: dict[str, dict[int, NDArray[Any]]] = dataclasses.field(default_factory=dict)
    cycles: dict[int, int] = dataclasses.field(default_factory=dict)
    texts: dict[str, dict[int, str]] = dataclasses.field(default_factory=lambda: {"changes": {}})
    constants: dict[str, dict[int, NDArray[Any]]] = dataclasses.field(default_factory=dict)
    shares_time: bool = True

    @property
    def has_dates(self) -> bool:
        return " since " in self.of_time["units"]  # plain numbers have SINCE in capitals

    def renamed(self, dimensions: tuple[str, ...]) -> tuple[str, ...]:
        return dimensions if self.shares_time else tuple(_AXES.get(d, d) for d in dimensions)


def join(
    path: Path,
    labels: list[Any],
    parts: list[Path],
    described: dict[str, tuple[list[Any], str]],
    columns: dict[str, list[Any]],
    attributes: Tree,
) -> None:
    """A part that does not exist leaves its series empty.

    Args:
        described: further variables along `series`, with their long names.
        columns: further labels along it.
    """
    present = {number: part for number, part in enumerate(parts) if part.exists()}
    survey = _surveyed(present)
    shapes = ([survey.sizes[d] for d in v.dimensions] for v in survey.variables.values())
    needed = 8.0 * len(labels) * sum(map(math.prod, shapes))
    require_disk(needed, path.parent, "Store fewer ensembles (ensembles = 0), or fewer leads")
    with NETCDF_LOCK, netCDF4.Dataset(path, "w") as file:
        write_checkpoint(file, {})
        file.setncatts(survey.attributes | attributes | {"kind": "series"})
        file.createDimension("series", len(labels))
        for dimension, size in survey.sizes.items():
            file.createDimension(survey.renamed((dimension,))[0], size)
        write_values(
            file, "series", ("series",), np.array(labels), {"long_name": attributes["series_by"]}
        )
        coordinates = _write_labels(file, survey, columns, len(labels))
        unit = _define_times(file, survey, coordinates)
        numbers = range(len(labels))
        described = described | {
            "assimilated_cycles": (
                [survey.cycles.get(k, 0) for k in numbers],
                "cycles of the series",
            ),
        }
        for name, texts in survey.texts.items():
            described[name] = [texts.get(k, "") for k in numbers], _TEXTS[name]
        _write_constants(file, survey, len(labels))
        for name, (values, long_name) in described.items():
            write_values(file, name, ("series",), np.array(values), {"long_name": long_name})
        _define_variables(file, survey, coordinates)
        file.set_auto_maskandscale(False)
        for number in numbers:
            with _opened(present.get(number)) as part:
                _copy(file, number, part, survey, unit)


@contextmanager
def _opened(path: Path | None) -> Iterator[Any]:
    if path is None:
        yield None
        return
    with netCDF4.Dataset(path) as part:
        part.set_auto_maskandscale(False)
        yield part


def _surveyed(parts: dict[int, Path]) -> _Survey:
    survey = _Survey()
    has_networks = False
    for path in parts.values():
        with NETCDF_LOCK, _opened(path) as part:
            has_networks |= "sensor_index" in part.variables
    for number, path in parts.items():
        with NETCDF_LOCK, _opened(path) as part:
            if not survey.attributes:
                kept = (key for key in part.ncattrs() if key not in _OF_ONE_RUN)
                survey.attributes = {key: part.getncattr(key) for key in kept}
                survey.of_time = vars(part["time"])
            survey.cycles[number] = int(getattr(part, "assimilated_cycles", len(part["time"])))
            for name in _TEXTS.keys() & part.ncattrs():
                survey.texts.setdefault(name, {})[number] = part.getncattr(name)
            _note_times(survey, part)
            _note_variables(survey, number, part, has_networks)
    if survey.shares_time:
        survey.shares_time = len(survey.times["time"]) <= _EMPTIEST * survey.sizes["time"]
    if survey.shares_time:
        survey.sizes |= {axis: len(times) for axis, times in survey.times.items()}
    return survey


def _note_times(survey: _Survey, part: Any) -> None:
    for axis in _AXES.keys() & part.variables.keys():
        own = _times_of(part, axis, survey)
        survey.times[axis] = np.union1d(survey.times.get(axis, own), own)


def _note_variables(survey: _Survey, number: int, part: Any, has_networks: bool) -> None:
    labels = {
        name for v in part.variables.values() for name in getattr(v, "coordinates", "").split()
    }
    labels |= {*getattr(part, "coordinates", "").split(), *part.dimensions}
    for name, stored in part.variables.items():
        dimensions = stored.dimensions[:-1] if stored.dtype == "S1" else stored.dimensions
        is_of_sensors = name not in VARIABLES or "sensor" in VARIABLES[name].dimensions
        if has_networks and is_of_sensors:  # as in the series whose network changes
            dimensions = tuple("sensor" if d == "obs" else d for d in dimensions)
        for dimension, size in zip(dimensions, stored.shape, strict=False):
            survey.sizes[dimension] = max(size, survey.sizes.get(dimension, 0))
        own = {key: x for key, x in vars(stored).items() if key not in ("coordinates", "_Encoding")}
        if name.startswith("model_") and name in labels:  # each series has its own origin
            own["long_name"] = own["long_name"].partition(" from ")[0]
        if name not in _AXES:
            variable = _Variable(dimensions, stored.dtype, own, name in labels)
            survey.variables.setdefault(name, variable)
        if name in labels and dimensions[0] not in _AXES:
            values = np.asarray(stored[:])
            earlier = survey.labels.setdefault(name, {})
            first = next(iter(earlier.values()), values)
            earlier[number] = first if _are_equal(first, values) else values
        elif dimensions[0] not in _AXES:
            survey.constants.setdefault(name, {})[number] = np.asarray(stored[:])


def _write_constants(file: Any, survey: _Survey, count: int) -> None:
    for name, of_series in survey.constants.items():
        dimensions, _, attributes, _ = survey.variables.pop(name)
        values = np.full((count, survey.sizes[dimensions[0]]), np.nan)
        for number, own in of_series.items():
            values[number, : len(own)] = own
        write_values(file, name, ("series", *dimensions), values, attributes)


def _are_equal(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")


def _times_of(part: Any, axis: str, survey: _Survey) -> NDArray[Any]:
    """Model times, or microseconds from the first part's origin."""
    stored = part[axis]
    if not survey.has_dates:
        return np.asarray(stored[:])
    origin = cftime.num2date(0, stored.units, stored.calendar)
    units = f"microseconds since {survey.of_time['units'].partition(' since ')[2]}"
    offset = int(cftime.date2num(origin, units, stored.calendar))
    return np.asarray(offset + stored[:].astype(np.int64) * _UNITS[stored.units.split()[0]])


def _write_labels(
    file: Any, survey: _Survey, columns: Tree, count: int
) -> dict[str, tuple[str, ...]]:
    """Those in which the series differ get that dimension. Returns the dimensions of each."""
    coordinates: dict[str, tuple[str, ...]] = {}
    for name, of_series in survey.labels.items():
        dimensions, _, attributes, _ = survey.variables.pop(name)
        values = next(iter(of_series.values()))
        is_shared = all(own is values for own in of_series.values())
        if not is_shared or len(values) < survey.sizes[dimensions[0]]:
            dtype = np.result_type(*{own.dtype for own in of_series.values()})
            blank = {"U": "", "f": np.nan}.get(dtype.kind, -1)
            values = np.full((count, survey.sizes[dimensions[0]]), blank, dtype)
            for number, own in of_series.items():
                values[number, : len(own)] = own
            name += "_of_series" * (name in dimensions)
            dimensions = ("series", *dimensions)
        write_values(file, name, dimensions, values, attributes)
        if name not in dimensions:
            coordinates[name] = dimensions
    for column, cells in columns.items():
        name = "series_" + "".join(c if c.isalnum() else "_" for c in column)
        if name not in coordinates:
            write_values(file, name, ("series",), np.array(cells), {"long_name": column})
            coordinates[name] = ("series",)
    return coordinates


def _define_times(file: Any, survey: _Survey, coordinates: dict[str, tuple[str, ...]]) -> int:
    """Returns the microseconds in the unit of the stored dates."""
    attributes = dict(survey.of_time)
    unit = 1
    if survey.has_dates:
        name = next(name for name, x in _UNITS.items() if not (survey.times["time"] % x).any())
        attributes["units"] = f"{name} since {attributes['units'].partition(' since ')[2]}"
        unit = _UNITS[name]
    for axis, times in survey.times.items():
        own = attributes if survey.has_dates or axis == "time" else {"long_name": "model time"}
        if survey.shares_time:
            write_values(file, axis, (axis,), times // unit if survey.has_dates else times, own)
        else:
            coordinates[axis] = ("series", _AXES[axis])
            file.createVariable(axis, "f8", coordinates[axis], fill_value=np.nan).setncatts(own)
    if "ensemble_time" in survey.times:
        meaning = {"long_name": "1 where the series has stored its members"}
        survey.variables["is_stored"] = _Variable(("ensemble_time",), np.dtype("i1"), meaning, True)
    return unit


def _define_variables(file: Any, survey: _Survey, coordinates: dict[str, tuple[str, ...]]) -> None:
    shaped = {
        name: ("series", *survey.renamed(v.dimensions)) for name, v in survey.variables.items()
    }
    coordinates |= {name: shaped[name] for name, v in survey.variables.items() if v.is_label}
    file.coordinates = " ".join(coordinates)
    for name, variable in survey.variables.items():
        attributes = dict(variable.attributes)
        fill = attributes.pop("_FillValue", np.nan if variable.dtype.kind == "f" else None)
        stored = file.createVariable(name, variable.dtype, shaped[name], fill_value=fill)
        own = [label for label, along in coordinates.items() if set(along) <= set(shaped[name])]
        if own and not variable.is_label:
            attributes["coordinates"] = " ".join(own)
        stored.setncatts(attributes)


def _copy(file: Any, number: int, part: Any, survey: _Survey, unit: int) -> None:
    places = dict.fromkeys(survey.times, np.zeros(0, np.intp))
    for axis in survey.times:
        is_there = part is not None and axis in part.variables
        times = _times_of(part, axis, survey) if is_there else survey.times[axis][:0]
        places[axis] = np.searchsorted(survey.times[axis], times)
        if not survey.shares_time:
            places[axis] = np.arange(len(times))
            padded = np.full(survey.sizes[axis], np.nan)
            if survey.of_time["calendar"] not in _NUMPY_CALENDARS:  # which have no missing date
                padded[:] = times[-1] / unit if len(times) else 0.0
            padded[: len(times)] = times / unit
            file[axis][number] = padded
    for name, variable in survey.variables.items():
        own = places[variable.dimensions[0]]
        source = None if part is None else part.variables.get(name)
        if name == "is_stored":
            source = np.ones(len(own), np.int8)
        elif name == "sensor_index" and part is not None and source is None:
            source = np.indices(part["observation"].shape)[1]
        if source is not None or variable.dtype.kind != "f":
            _copy_rows(file[name], number, source, own)


def _copy_rows(target: Any, number: int, source: Any, places: NDArray[np.intp]) -> None:
    """Row k of the `source` goes to `places[k]`, and all else is filled."""
    length, *widths = target.shape[1:]
    fill = VARIABLES[target.name].fill if target.name in VARIABLES else 0
    fill = np.nan if target.dtype.kind == "f" else fill
    rows = max(1, _VALUES_AT_ONCE // max(math.prod(widths), 1))
    for first, stop in itertools.pairwise([*range(0, length, rows), length]):
        block = np.full((stop - first, *widths), fill, target.dtype)
        low, high = np.searchsorted(places, [first, stop])
        if source is not None and high > low:
            block[places[low:high] - first, *map(slice, source.shape[1:])] = source[low:high]
        target[number, first:stop] = block
