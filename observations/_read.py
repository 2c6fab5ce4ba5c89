"""Read observations, forcing and ensembles from files and from pandas or xarray objects."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._core.ensemble import Ensemble, as_ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.forcing import Forcing
from dafilter._core.layout import Layout
from dafilter._core.model import ForecastModel
from dafilter._core.observations import Observations, Provenance, with_provenance
from dafilter._core.operator import OperatorLike
from dafilter._support.arguments import as_choice, as_count, as_number
from dafilter._support.clock import MICROSECONDS
from dafilter._support.errors import DafilterError, InputError, require_known
from dafilter._support.netcdf_access import NETCDF_LOCK, date_coder, open_afresh
from dafilter.observations._gaussian import Gaussian
from dafilter.observations._readers.options import Options, as_list
from dafilter.observations._records import to_observations

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
READER_KEYS = tuple(field.name for field in dataclasses.fields(Options))


def read_observations(
    source: Any, operator: OperatorLike | None = None, error: ErrorLaw | None = None, **keys: Any
) -> Observations:
    """Observations from CSV or TSV, CF netCDF, DART's obs_seq, pandas or xarray.

    The kind of file is told from its content. Rows may come in any order.

    Args:
        source: a path, or a pandas or xarray object.
        operator: predicts the sensors, in the order of `columns`. It can be added later with
            `Observations.using`.
        error: their law. With errors in the file, it is Gaussian by default.

    Keyword Args:
        time: the column or variable of the times; or a list such as ["year", "month", "day"].
        columns: what to read, in the operator's order: columns, sensors, variables or DART kinds.
        sensor, value: the columns of a table that has a row for each observation.
        position: the column(s) or variable(s) with each sensor's coordinates, for `Interpolate`.
            From netCDF, by default its longitude and latitude.
        error_sd, error_variance: the column(s) with each observation's own error.
        missing: further numbers or words that mean "not observed".
        select: name → value(s) of the rows or coordinates to keep.
        date_format, decimal, delimiter, encoding: settle what the file leaves in doubt.
        time_unit: the unit of model time for dates: days, hours, minutes or seconds.
        time_scale: multiplies times that are numbers.
        outlier_threshold: as for `Observations`.
    """
    require_known("key", keys, READER_KEYS)
    options = Options(**keys)
    as_choice(options.time_unit, "time_unit", MICROSECONDS)
    with _blaming(source):
        records, names, labels = _content(source, options)
        if records.times.dtype.kind == "f":
            scale = as_number(options.time_scale, "time_scale", above=0)
            records = records._replace(times=records.times * scale)
        elif options.time_scale != 1:
            raise InputError("time_scale is for times that are numbers. For dates, set time_unit.")
        has_errors = not np.isnan(records.variances).all()
        provenance = Provenance(
            axes=as_list(options.position),
            **{key: labels.pop(key) for key in Provenance._fields if key in labels},
        )
        observations = to_observations(
            records,
            names,
            with_variances=has_errors,
            error=error or (Gaussian(1.0) if has_errors else None),
            time_unit=options.time_unit,
            outlier_threshold=options.outlier_threshold,
            **labels,
        )
    return with_provenance(observations, provenance, operator)


def read_forcing(
    source: Any,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    *,
    interpolation: str = "linear",
    **keys: Any,
) -> Forcing:
    """Forcing from anything that `read_observations` reads, with its keys.

    `columns` lists the series, or maps the model's name for each to the file's.
    """
    in_file = list(columns.values()) if isinstance(columns, Mapping) else columns
    table = read_observations(source, columns=in_file, **keys)
    names = list(columns) if isinstance(columns, Mapping) else as_list(columns) or table.names or []
    if table.sensors is not None or len(names) != table.size:
        raise InputError("Each forcing must be one series, with one value a time. Use `select`.")
    times = table.times if table.dates is None else table.dates
    return Forcing(times, dict(zip(names, table.values.T, strict=True)), interpolation)


def read_ensemble(
    path: str | PathLike[str],
    model: ForecastModel | None = None,
    *,
    variables: Sequence[str] | str | None = None,
    members: int | None = None,
) -> Ensemble:
    """An ensemble from netCDF, from a table with a row for each member, or from a .npy file.

    From a result of dafilter, it is the last stored analysis, and a run starts at its date.

    Args:
        path: the file.
        model: its names and grid decide the order of the variables and their axes.
        variables: those that make up the state; in its order, unless they have its names.
        members: keep only the first so many.
    """
    from dafilter.observations._readers import ensemble as reader

    layout = None if model is None else Layout(model)
    with _blaming(path):
        file = Path(path).expanduser()
        if _start_of(file).startswith(_NETCDF_MARKS):
            with NETCDF_LOCK, open_afresh(file, decode_times=False) as data:
                whole = reader.from_netcdf(data, as_list(variables), layout)
        elif file.suffix == ".npy":
            whole = Ensemble(np.load(file, allow_pickle=False))
        else:
            whole = Ensemble(reader.from_text(file, as_list(variables), layout))
        count = len(whole.members) if members is None else as_count(members, "members", least=2)
        if count > len(whole.members):
            raise InputError(f"It holds {len(whole.members)} members. Ask for no more than that.")
        weights = None if whole.log_weights is None else whole.log_weights[:count]
        kept = dataclasses.replace(whole, members=whole.members[:count], log_weights=weights)
        return as_ensemble(kept)


def _content(source: Any, options: Options) -> Any:
    import pandas as pd  # these imports are slow, and a twin experiment needs none of them
    import xarray as xr

    from dafilter.observations._readers import dart, netcdf, table, text

    if isinstance(source, pd.DataFrame | pd.Series):
        return table.from_pandas(source, options)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return netcdf.from_xarray(source, options)
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, or a pandas or xarray object; "
            "for arrays, use Observations(times, values)."
        )
    path = Path(source).expanduser()
    start = _start_of(path)
    if start.startswith(_NETCDF_MARKS):
        with NETCDF_LOCK, open_afresh(path, date_coder()) as data:
            return netcdf.from_xarray(data, options)
    if b"obs_sequence" in start:
        return dart.from_dart(text.read_text(path, options.encoding), options)
    frame, delimiter = text.read_table(path, options)
    return table.from_table(frame, options, delimiter, "Line")


def _start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(64)


@contextmanager
def _blaming(source: Any) -> Iterator[None]:
    """Put the file's name on whatever goes wrong in reading it."""
    name = f"{source}: " if isinstance(source, str | PathLike) else ""
    try:
        yield
    except DafilterError as error:
        raise InputError(f"{name}{error}") from None
    except OSError as error:
        raise InputError(
            f"{name}{error.strerror or error}. Check the path and the file."
        ) from error
    except (ValueError, OverflowError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{name}Cannot be read ({cause}). Check the file.") from error
