"""Read observations, forcing and ensembles from files and from pandas or xarray objects."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._core.compound_laws import LawLike
from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.forcing import Forcing, note_time_zone
from dafilter._core.model import ForecastModel
from dafilter._core.operator import OperatorLike
from dafilter._series.observations import Observations, Provenance, provenance_of, with_provenance
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, as_choice, as_count, as_number
from dafilter._support.clock import TIME_UNITS
from dafilter._support.errors import (
    DafilterError,
    DafilterWarning,
    InputError,
    NothingObservedError,
    listing,
    require_known,
)
from dafilter._support.netcdf_access import NETCDF_LOCK, open_afresh, open_as_stored
from dafilter.observations._gaussian import Gaussian
from dafilter.observations._readers import files
from dafilter.observations._readers.options import FOUND, TEXT_KEYS, Options, as_list
from dafilter.observations._readers.parsed import parsed, parsing_once
from dafilter.observations._records import Content, to_observations

if TYPE_CHECKING:
    from dafilter.observations._readers.text import Table

READER_KEYS = tuple(field.name for field in dataclasses.fields(Options))


def read_observations(
    source: Any, operator: OperatorLike | None = None, error: LawLike | None = None, **keys: Any
) -> Observations:
    """Observations from text, a spreadsheet, Parquet, CF netCDF, IODA, obs_seq, pandas or xarray.

    The kind of file is told from its content, and text may be compressed. Rows may come in any order.

    Args:
        source: a path, or a pandas or xarray object.
        operator: predicts the sensors, in the order of `columns`. It can be added later with
            `Observations.using`.
        error: their law. With errors in the file, it is Gaussian by default.

    Keyword Args:
        time: the column or variable of the times; or a list such as ["year", "month", "day"].
            Here and below, a table's columns may be given by their numbers, from 0. A table
            with no header needs that.
        start, end: the first and last time to read. A day, month or year counts whole. They are in
            UTC unless they have an offset, whatever the `time_zone`.
        columns: what to read, in the operator's order: columns, sensors, variables or DART kinds.
            A variable in a netCDF group has a path, such as "ObsValue/airTemperature".
        sensor, value: the columns of a table that has a row for each observation. Several
            columns together may name the sensor.
        position: the column(s) or variable(s) with each sensor's coordinates, for `Interpolate`.
            From netCDF, by default its longitude and latitude.
        error_sd, error_variance: the column(s) with each observation's own error.
        missing: further numbers or words that mean "not observed"; a list, or a mapping from the
            name of a column, sensor or variable to its own list.
        select: name → value(s) of the rows or coordinates to keep.
        date_format, decimal, delimiter, encoding, sheet: settle what the file leaves in doubt.
        time_unit: the unit of model time for dates: years, months, weeks, days, hours, minutes or
            seconds.
        time_scale: multiplies times that are numbers.
        time_zone: that of a table's dates, if they state none: a name such as "Europe/Oslo", or an
            offset such as "-05:00". They are converted to UTC. Without it they are taken as UTC.
        duplicates: which to keep of several values for one sensor and time: the "first" in the
            file, the "last", as for revised data, or "all". By default all, with a warning.
        span: the model time that each value covers: a number, the name of a column, or "month",
            "quarter" or "year". From netCDF, by default that of the time's bounds.
        statistic: "sum" or "mean" over it, by default by CF's `cell_methods`; or "point".
        stamp: whether the file's time is the span's "end", "middle" or "start". A label such as
            2024-W02 or 2024-03 has all three, so that by default a span ends with its period.
        lower_limit, upper_limit: a value at or beyond one is censored there, and so is a cell such as
            "ND". A number, or sensor → number. "<0.5" needs none.
        thin, average: keep the most central value in each cell, or take the cell's mean. The sizes are
            along each coordinate of the position, and then perhaps along model time.
        outlier_threshold, withhold, skip_undefined, localisation, updates: as for `Observations`.

    Returns:
        `Observations`, with NaN for gaps.

    Example:
        >>> import pandas as pd
        >>> from dafilter.observations import Gaussian, Identity, read_observations
        >>> table = pd.DataFrame({"date": ["2024-03-13", "2024-03-16"], "level": [1.52, 1.95]})
        >>> gauge = read_observations(table, Identity(), Gaussian(0.01))
        >>> gauge.times.tolist(), gauge.values.tolist()
        ([0.0, 3.0], [[1.52], [1.95]])
    """
    require_known("key", keys, READER_KEYS)
    options = Options(**keys)
    as_choice(options.time_unit, "time_unit", TIME_UNITS)
    from dafilter.observations._readers.cells import coarsened  # these import pandas
    from dafilter.observations._readers.duplicates import warn_of_duplicates, without_duplicates
    from dafilter.observations._readers.limits import limits_for
    from dafilter.observations._readers.spans import with_spans

    with _blaming(source):
        content = without_duplicates(
            _content(source, options, error is not None), options.duplicates
        )
        records, names, labels, has_told_of_copies = coarsened(content, options)
        is_in_time_unit = labels.pop("is_in_time_unit", False)
        if records.times.dtype.kind == "f":
            if "time_unit" in keys and not is_in_time_unit:
                message = "`time_unit` has no effect on times that are numbers. Use `time_scale`."
                warnings.warn(message, DafilterWarning, stacklevel=3)
            scale = as_number(options.time_scale, "time_scale", above=0)
            records = records._replace(times=records.times * scale)
            if records.spans is not None and options.span is None:  # from the time's bounds
                records = records._replace(spans=records.spans * scale)
        elif options.time_scale != 1:
            raise InputError("time_scale is for times that are numbers. For dates, set time_unit.")
        records, statistics = with_spans(records, options), labels.pop("statistic", None)
        labels["statistic"] = options.statistic or (
            statistics if options.span is None and records.spans is not None else None
        )
        for side, key in ((-1, "lower_limit"), (1, "upper_limit")):
            if getattr(options, key) is not None:
                labels[key] = limits_for(options, side, names)[None]
        has_errors = not np.isnan(records.variances).all()
        labels["has_stated_span"] = options.span is not None
        labels.setdefault("axes", () if options.position == FOUND else as_list(options.position))
        provenance = Provenance(
            **{key: labels.pop(key) for key in Provenance._fields if key in labels}
        )
        observations = to_observations(
            records,
            names,
            with_variances=has_errors,
            is_moving=provenance.is_moving,
            error=error or (Gaussian(1.0) if has_errors else None),
            time_unit=options.time_unit,
            outlier_threshold=options.outlier_threshold,
            withhold=options.withhold,
            skip_undefined=options.skip_undefined,
            localisation=options.localisation,
            updates=options.updates,
            **labels,
        )
    if not has_told_of_copies and options.duplicates is None:
        warn_of_duplicates(observations)
    of_table = provenance_of(observations)
    provenance = provenance._replace(listed=of_table.listed, cell_spans=of_table.cell_spans)
    return with_provenance(observations, provenance, operator)


def read_forcing(
    source: Any,
    columns: Mapping[str, str | int] | Sequence[str | int] | None = None,
    *,
    interpolation: str = "linear",
    perturb: Mapping[str, Mapping[str, float]] | None = None,
    member: str | None = None,
    known_ahead: bool = False,
    **keys: Any,
) -> Forcing:
    """Forcing from anything that `read_observations` reads.

    Args:
        source: a path, or a pandas or xarray object.
        columns: the series to read, or the model's name for each → the file's.
        interpolation, perturb, known_ahead: as for `Forcing`.
        member: for an ensemble, the column or coordinate that says which member a value is of.
        **keys: those of `read_observations` that say how to read the file.

    Returns:
        A `Forcing`.
    """
    if member is None:
        table, names = _forcing_table(source, columns, keys)
        times = _times_of(table)
        values = table.values
    else:
        labels = labels_of(source, member, keys | {"columns": _in_file(columns)})
        if labels is None:
            raise InputError(f"{source!s:.80} has no column {member!r} for the members. Check it.")
        with parsing_once():
            selections = [{**(keys.get("select") or {}), member: label} for label in labels]
            parts = [_forcing_table(source, columns, keys | {"select": x}) for x in selections]
        table, names = parts[0]
        times, values = _side_by_side([part for part, _ in parts])
    series = {name: values[:, k] for k, name in enumerate(names)}
    forcing = Forcing(times, series, interpolation, perturb=perturb, known_ahead=known_ahead)
    note_time_zone(forcing, provenance_of(table).time_zone)
    return forcing


def _in_file(columns: Any) -> Any:
    return list(columns.values()) if isinstance(columns, Mapping) else columns


def _times_of(table: Observations) -> Any:
    return table.times if table.dates is None else table.dates


def _side_by_side(members: list[Observations]) -> tuple[Any, Array]:
    """All their times, and the values (time, series, member). A member may lack some times."""
    times = np.unique(np.concatenate([_times_of(table) for table in members]))
    values = np.full((len(times), members[0].size, len(members)), np.nan)
    for k, table in enumerate(members):
        values[np.searchsorted(times, _times_of(table)), :, k] = table.values
    return times, values


def _forcing_table(
    source: Any, columns: Any, keys: Mapping[str, Any]
) -> tuple[Observations, list[str]]:
    """Its values, and the model's name for each series."""
    table = read_observations(source, columns=_in_file(columns), **{"statistic": "point", **keys})
    names = list(columns) if isinstance(columns, Mapping) else as_list(columns)
    if not names or not all(isinstance(name, str) for name in names):
        names = list(table.names or ())
    if table.sensors is not None or len(names) != table.size:
        raise InputError(
            "Each forcing must be one series, with one value a time. Use `select`; or for an ensemble, "
            '`member`; or for a time that comes twice, `time_zone` or duplicates = "last".'
        )
    if table.censored is not None:
        raise InputError(
            "The forcing holds a limit, such as <0.5, where it needs a value. Give one."
        )
    return table, names


def labels_of(source: Any, name: str, keys: Mapping[str, Any]) -> list[Any] | None:
    """The values of a column or a coordinate, or None if there is none. `keys` are the reader's."""
    import pandas as pd
    import xarray as xr

    from dafilter.observations._readers.labels import labels_in

    require_known("key", keys, READER_KEYS)
    select = keys.get("select") or {}
    with _blaming(source):
        if isinstance(source, pd.DataFrame | xr.Dataset):
            return labels_in(source, name, select)
        if isinstance(source, xr.DataArray):
            return labels_in(source.coords.to_dataset(), name, select)
        path = _path_of(source)
        start = files.start_of(path)
        if start.startswith(files.NETCDF_MARKS):
            with NETCDF_LOCK, open_afresh(path, decode_times=False) as data:
                return labels_in(data, name, select)
        if start.startswith(b"PAR1"):
            return labels_in(files.read_parquet(path), name, select)
        return labels_in(table_in(path, Options(**keys)).frame, name, select)


def table_in(path: Path, options: Options, has_margins: bool = True) -> Table:
    """That of a text file or a spreadsheet."""
    from dafilter.observations._readers import text, workbook

    raw = files.read_bytes(path)
    if workbook.is_workbook(raw):
        return _table_of_workbook(raw, dataclasses.replace(options, delimiter="\t"), has_margins)
    return text.find_table(files.decoded(raw, options.encoding)[0], options, has_margins)


def _table_of_workbook(raw: bytes, options: Options, has_margins: bool = True) -> Table:
    from dafilter.observations._readers import text, workbook

    return text.find_table(workbook.sheet_as_text(raw, options.sheet), options, has_margins)


def read_ensemble(
    path: str | PathLike[str],
    model: ForecastModel | None = None,
    *,
    variables: Sequence[str] | str | None = None,
    members: int | None = None,
) -> Ensemble:
    """An ensemble from netCDF, from a table with a row for each member, or from a .npy file.

    From a result of dafilter, it is the last stored analysis, and a run starts at its date. From a
    calibration it is the posterior: the initial state, followed by the parameters.

    Args:
        path: the file.
        model: its names and grid decide the order of the variables and their axes.
        variables: those that make up the state; in its order, unless they have its names.
        members: keep only the first so many.

    Returns:
        An `Ensemble` (N, d).
    """
    from dafilter.observations._readers import ensemble as reader

    layout = None if model is None else Layout(model)
    with _blaming(path):
        file = Path(os.path.expanduser(path))
        count = None if members is None else as_count(members, "members", least=2)
        if files.start_of(file).startswith(files.NETCDF_MARKS):
            with NETCDF_LOCK, open_as_stored(file) as data:
                is_result = "dafilter_format" in data.attrs
                if not is_result:
                    whole = reader.from_netcdf(data, as_list(variables), layout, count)
            if is_result:  # carry on from where an earlier run ended
                with NETCDF_LOCK, open_afresh(file, decode_times=False) as data:
                    whole = (reader.posterior_of if "posterior" in data else reader.last_analysis)(
                        data
                    )
        elif file.suffix == ".npy":
            whole = Ensemble(reader.from_numpy(file, count))
        else:
            whole = Ensemble(reader.from_table(file, as_list(variables), layout))
        count = count or len(whole.members)
        if count > len(whole.members):
            raise InputError(f"It holds {len(whole.members)} members. Ask for no more than that.")
        weights = None if whole.log_weights is None else whole.log_weights[:count]
        kept = dataclasses.replace(whole, members=whole.members[:count], log_weights=weights)
        return as_ensemble(kept)


def _content(source: Any, options: Options, has_law: bool) -> Content:
    import pandas as pd  # these imports are slow, and a twin experiment needs none of them
    import xarray as xr

    from dafilter.observations._readers import dart, groups, ioda, netcdf, table, text, workbook

    def from_groups(found: groups.Groups) -> Content:
        if ioda.is_ioda(found):
            return ioda.from_ioda(found, options, has_law)
        return netcdf.from_groups(found, options)

    if isinstance(source, pd.DataFrame | pd.Series):
        return table.from_pandas(source, options)
    if isinstance(source, xr.Dataset | xr.DataArray | xr.DataTree):
        return from_groups(groups.groups_of(source))
    path = _path_of(source)
    start = files.start_of(path)
    if start.startswith(files.NETCDF_MARKS):
        with groups.opened(path) as contents:
            return from_groups(contents)
    if start.startswith(b"PAR1"):
        return table.from_pandas(files.read_parquet(path), options)
    raw = files.read_bytes(path)
    if b"obs_sequence" in raw[:64]:
        return dart.from_dart(raw, options)
    if workbook.is_workbook(raw):
        options.warn_of_unused(TEXT_KEYS, "a spreadsheet")
        options = dataclasses.replace(options, delimiter="\t")
        found = parsed(_table_of_workbook, raw, options)
        return table.from_table(found._replace(place="Row"), options)
    options.warn_of_unused(["sheet"], "a text file")
    characters, is_guessed = files.decoded(raw, options.encoding)
    doubt = "The file is not UTF-8, and is read as Western European (cp1252)."
    remedy = (
        "If names are garbled, set `encoding`, such as 'cp1251'; to confirm, set it to 'cp1252'."
    )
    try:
        content = table.from_table(parsed(text.find_table, characters, options), options)
    except InputError as error:
        if is_guessed and _has_foreign_letters(str(error)):
            raise InputError(f"{error} {doubt} {remedy}") from None
        raise
    if is_guessed and (doubtful := list(filter(_has_foreign_letters, content.names))):
        warnings.warn(
            f"{doubt} That gives {listing(doubtful, 3)}. {remedy}", DafilterWarning, stacklevel=3
        )
    return content


def _path_of(source: Any) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, or a pandas or xarray object; "
            "for arrays, use Observations(times, values)."
        )
    return Path(os.path.expanduser(source))


def _has_foreign_letters(text: str) -> bool:
    """The signs of units are the same in most code pages."""
    return any(ord(character) > 127 and character not in "°µ²³·‰±\xa0" for character in text)


@contextmanager
def _blaming(source: Any) -> Iterator[None]:
    """Put the file's name on whatever goes wrong in reading it."""
    name = f"{source}: " if isinstance(source, str | PathLike) else ""
    try:
        yield
    except NothingObservedError as error:
        raise NothingObservedError(f"{name}{error}") from None
    except DafilterError as error:
        raise InputError(f"{name}{error}") from None
    except MemoryError:
        raise InputError(
            f"{name}Its content does not fit in the free memory. Split it, or allow more memory."
        ) from None
    except OSError as error:
        raise InputError(
            f"{name}{error.strerror or error}. Check the path and the file."
        ) from error
    except (ValueError, OverflowError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{name}Cannot be read ({cause}). Check the file.") from error
