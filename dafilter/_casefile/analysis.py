"""From a case file to one analysis of a model's own files."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from dafilter._casefile import inputs, schema, source
from dafilter._casefile.components import build
from dafilter._casefile.unused import warn_if_stated, warn_of_keys
from dafilter._core.model import ForecastModel
from dafilter._driver.workers import Scheduler, worker_pool
from dafilter._offline import obs_seq
from dafilter._offline.analysis import model_of
from dafilter._offline.by_tiles import plan_for
from dafilter._offline.contents import checksum_of
from dafilter._offline.copying import name_of_increments, names_of_copies
from dafilter._offline.finding import files_matching
from dafilter._offline.folders import OutputFolder
from dafilter._offline.meeting import Meeting, Request, settled_vertical
from dafilter._offline.members import InFiles, members_in
from dafilter._offline.model_files import opened, require_plausible_size
from dafilter._offline.record import NAME, inferred_of, learned_in, write_record
from dafilter._offline.restarts import Restarts
from dafilter._offline.template import template_of
from dafilter._offline.view import UNITS, View
from dafilter._series.observations import Observations
from dafilter._storage.archive import replacing
from dafilter._support.arguments import Array
from dafilter._support.errors import (
    DafilterWarning,
    InputError,
    NothingObservedError,
    listing,
    require_known,
)
from dafilter._support.labels import plain
from dafilter.formats import Format
from dafilter.observations import read_ensemble
from dafilter.observations._readers import cf, files
from dafilter.observations._readers.groups import bare
from dafilter.observations._readers.options import FOUND, as_list


class Members(schema.Table):
    """The model's files.

    Attributes:
        file: a pattern that matches the members' netCDF files or Zarr stores, or a single one with
            a `member` dimension. List several patterns if a member has, say, an ocean and an ice file.
        format: what the files mean: "wrf", "roms", "nemo", "mom6", "mpas" or "file.py:Class". By
            default it is recognised.
        variables: those to analyse.
        grid: a file with coordinates and masks that the members' files lack, or a list of such.
        coordinates: `lon` and `lat` or `x` and `y`, `pressure`,
            and one of `depth`, `height`, `thickness` and
            `geopotential` → the variable that holds it, in the members or in `grid`. Give a list for
            staggered fields, and any units that the file lacks in brackets, as in "lonCell [radians]".
        mask: a variable that is nonzero where the model computes, in the members or in `grid`; or a
            table with one for each field. Other cells are left as they are.
        select: a dimension's name → the record to analyse, counted from 0, or -1 for the last.
        group: of the file, in which the variables lie.
        learned: the folder of the last analysis. Its learned inflation and localisation, and its
            random stream, go on.
        bounds: a variable's name → [lowest, highest].
        log_transform: the names of positive variables that are updated as logarithms.
        totals: a variable's name → a dimension → the most that its sum along that may be.
    """

    model_config = schema.ModelAttributes.model_config
    file: str | Annotated[list[str], Field(min_length=1)]
    format: schema.Named | None = None
    variables: schema.Names | None = None
    grid: schema.Names | None = None
    coordinates: dict[str, schema.Names] | None = None
    mask: str | dict[str, str] | None = None
    select: dict[str, int] | None = None
    group: str | None = None
    learned: str | None = None
    bounds: dict[str, list[float]] | None = None
    log_transform: list[str] | None = None
    totals: dict[str, dict[str, float]] | None = None


class Observed(schema.Observed):
    """One kind of observation. It takes the keys of any case's, and these.

    Attributes:
        operator: by default `interpolate`.
        predicted, predicted_variable: files with what each member predicts, from your own operator,
            and the variable in them. Each has one number for each observation that is read, as text
            or netCDF.
        kinds: the name of a kind, such as DART's RADIOSONDE_TEMPERATURE, or of a variable → the field
            that it measures, or a table of that `field` and a `scale` for it. Other kinds are flagged
            and left out.
        optional: go on without these observations if their file is missing, or has none to use.
    """

    kinds: dict[str, str | dict[str, str | float]] | None = None
    optional: bool = False
    predicted: str | None = None
    predicted_variable: str | None = None


class Output(schema.Table):
    """What is written beside the members and the record.

    Attributes:
        increments: a file with each member's increments, in the folder `increments`.
        obs_seq: DART's obs_seq.final.
    """

    increments: bool = False
    obs_seq: bool = False


class Case(schema.Table):
    """A case for `dafilter analyse`. It has no `[model]`.

    Attributes:
        prior: the model's files.
        output: further files to write.
    """

    seed: int | None = Field(None, ge=0)
    description: str = ""
    prior: Members
    observations: Annotated[list[Observed], Field(min_length=1), BeforeValidator(schema.as_tables)]
    filter: schema.Filter = Field(
        default_factory=lambda: schema.Component(name=schema.DEFAULT_FILTER)
    )
    output: Output = Field(default_factory=lambda: Output.model_validate({}))


def analyse_case(
    path: Path,
    settings: Mapping[str, Any],
    out: Path,
    overwrite: bool,
    workers: int = 1,
    scheduler: Scheduler = None,
) -> None:
    content, folder = source.load(path, settings), path.parent
    if "model" in content:
        raise InputError(
            "An analysis of files runs no model. Remove [model], or use 'dafilter run'."
        )
    case = schema.validated(Case, content)
    if getattr(case.filter, "take_back", False):
        warn_of_keys(["filter.take_back"], "in 'dafilter analyse', which makes no forecast")
    output = OutputFolder(Path(os.path.expanduser(out)).resolve())
    output.restore()  # first, since `learned` may be that very analysis
    prior = case.prior
    matches = [files_matching(pattern, folder) for pattern in as_list(prior.file)]
    grids = [files_matching(name, folder) for name in as_list(prior.grid)]
    earlier = None if prior.learned is None else learned_in(folder / prior.learned)
    tables = [table for table in case.observations if _is_there(table, folder)]
    predictions = [files_matching(x.predicted, folder) if x.predicted else [] for x in tables]
    # `learned` is no input, since a loop may set it to the very analysis that it replaces.
    read = [path, *itertools.chain(*matches, *grids, *predictions)]
    read += [folder / table.file for table in tables if table.file]
    names = names_of_copies(list(itertools.chain(*matches)))
    names += [name_of_increments(name) for name in names] * case.output.increments
    names += [Path(obs_seq.NAME)] * case.output.obs_seq
    with output.claimed(), contextlib.ExitStack() as stack:
        output.begin(names, read, overwrite)
        members = _members_of(case, matches, grids, folder)
        pool = stack.enter_context(worker_pool(workers, scheduler))
        with members.opened(0) as first:
            # This model has the levels that the files have, which the observations may yet replace.
            model = model_of(template_of(first, members.names), members.names, {})
        step = inputs.filter_of(case.filter, model, folder)
        requests = list(_requests(tables, predictions, model, folder))
        with members.opened(0) as first:
            all_series = [request.series for _, request in requests]
            vertical = settled_vertical(first, members.names, all_series, step)
            inferred = inferred_of(first, members.names)
        described = {"bounds": prior.bounds, "log_transform": prior.log_transform}
        may_patch = scheduler is None and not case.output.increments
        restarts = Restarts(members, vertical, described, output.scratch, pool, may_patch)
        if case.output.obs_seq and not restarts.grid.on_earth:
            raise InputError(
                "output.obs_seq needs a grid with longitudes and latitudes. Remove it."
            )
        kinds = list(_explained(requests, Meeting(members, restarts, vertical, pool), folder))
        plan = plan_for(restarts, kinds, step, case.seed, earlier)
        summaries = restarts.analysed(plan, output.draft)
        # Closing waits for the tiles in hand, which must not write to a folder that is being removed.
        with contextlib.closing(summaries), replacing(output.draft / NAME) as record:
            result = write_record(record, plan, summaries, restarts.kinds, inferred)
        checksums = restarts.finished(output.draft, case.output.increments)
        if case.output.obs_seq:
            final = output.draft / obs_seq.NAME
            obs_seq.write_obs_seq(final, plan, result, inferred.get("analysis_time"))
            checksums[Path(obs_seq.NAME)] = checksum_of(final)
        output.publish(checksums)


def _members_of(
    case: Case, matches: list[list[Path]], grids: list[list[Path]], folder: Path
) -> InFiles:
    prior = case.prior
    coordinates = {key: as_list(names) for key, names in (prior.coordinates or {}).items()}
    require_known("key of prior.coordinates:", coordinates, UNITS)
    lengths = [key for key in coordinates if key not in ("lon", "lat", "x", "y", "pressure")]
    across = coordinates.keys() & {"lon", "lat", "x", "y"}
    if across & {"x", "y"} and across != {"x", "y"}:
        raise InputError("On a plane, prior.coordinates needs both x and y, and no lon or lat.")
    if len(lengths) > 1:
        raise InputError(f"prior.coordinates has {listing(lengths)}. Give one of them.")
    view = View(
        format=Format() if prior.format is None else build("format", prior.format, folder),
        is_named=prior.format is not None,
        takes_record=prior.format is not None or any(map(_is_interpolated, case.observations)),
        select=prior.select or {},
        coordinates=coordinates,
        mask=prior.mask or {},
        totals=prior.totals or {},
    )
    group, variables = prior.group, as_list(prior.variables)
    groups = {name.rpartition("/")[0] for name in variables}
    if group is None and len(groups) == 1:  # as in "core/temp"
        group, variables = groups.pop() or None, [name.rpartition("/")[2] for name in variables]
    may_recognise = not any(map(_has_other_positions, case.observations))
    return members_in(matches, grids, group, variables, view, may_recognise)


def _is_interpolated(table: Observed) -> bool:
    """To the positions that its file has."""
    if table.predicted is not None or isinstance(table.columns, dict):
        return False
    operator = table.operator or schema.Component(name="interpolate")
    return operator.name == "interpolate" and (operator.model_extra or {}).keys() <= {"field"}


def _has_other_positions(table: Observed) -> bool:
    """They may count the cells of a file whose longitudes only a format would find."""
    if table.operator is not None and "positions" in (table.operator.model_extra or {}):
        return True
    axes = as_list(table.position)
    return axes not in ([], [FOUND]) and not {"lon", "lat"} <= set(plain(map(bare, map(str, axes))))


def _is_there(table: Observed, folder: Path) -> bool:
    path = folder / os.path.expanduser(table.file or "")
    if not table.optional or (path.exists() and path.stat().st_size):
        return True
    _leave_out(f"{path} is missing or empty.")
    return False


def _leave_out(finding: str) -> None:
    warnings.warn(f"{finding} It is optional, and is left out.", DafilterWarning, stacklevel=2)


@contextlib.contextmanager
def _unless_empty(table: Observed) -> Iterator[None]:
    try:
        yield
    except NothingObservedError as error:
        if not table.optional:
            raise InputError(f"{error} To go on without any, set optional = true.") from None
        _leave_out(str(error))


def _requests(
    tables: list[Observed], predictions: list[list[Path]], model: ForecastModel, folder: Path
) -> Iterator[tuple[Observed, Request]]:
    """Their series have no operators yet."""
    for table, paths in zip(tables, predictions, strict=True):
        _warn_of_unused(table)
        with _unless_empty(table):
            series = inputs.read_series(table, {}, model, folder)
            series.operator = None
            field = ((table.operator and table.operator.model_extra) or {}).get("field")
            yield (
                table,
                Request(series, _predicted(paths, table) if paths else None, field, table.kinds),
            )


def _explained(
    requests: list[tuple[Observed, Request]], meeting: Meeting, folder: Path
) -> Iterator[Observations]:
    for table, request in requests:
        with _unless_empty(table):
            if table.predicted is None and not _is_interpolated(table):
                series = inputs.with_operator(request.series, table, meeting.source.model, folder)
                request = Request(series)
            try:
                explained = meeting.explained(request)
            except InputError as error:
                raise type(error)(f"{table.file}: {error}") from None
            yield explained


def _warn_of_unused(table: Observed) -> None:
    if table.span is None:
        warn_if_stated(
            table, "observations", ["stamp", "time_unit"], "in an analysis, without `span`"
        )
    if table.predicted is None:
        warn_if_stated(table, "observations", ["predicted_variable"], "without `predicted`")
    else:
        warn_if_stated(table, "observations", ["operator", "span"], "beside `predicted`")
    if not _is_interpolated(table):
        warn_if_stated(table, "observations", ["kinds"], "unless a field is interpolated")
    elif table.kinds is not None and table.operator is not None and table.operator.model_extra:
        warn_of_keys(["observations.operator.field"], "beside `kinds`")


def _predicted(paths: list[Path], table: Observed) -> Array:
    """One file with all members, or one for each."""
    name, rows = table.predicted_variable, []
    if len(paths) == 1:
        return read_ensemble(paths[0], variables=name).members
    for path in paths:
        if not files.start_of(path).startswith(files.NETCDF_MARKS):
            try:
                rows.append(np.loadtxt(path).ravel())
            except ValueError as error:
                raise InputError(
                    f"{path} must hold only numbers, one for each observation: {error}"
                ) from None
            continue
        with opened(path, as_list(name)) as data:
            known = [str(other) for other in data.data_vars]
            if name not in known and (name or len(known) > 1):
                raise InputError(
                    f"Which are the predictions? Set `predicted_variable` from: {listing(known)}."
                )
            require_plausible_size([path], data, [name or known[0]])
            rows.append(cf.known_numbers(data.variables[name or known[0]]).ravel())
    if odd := [path for path, row in zip(paths, rows, strict=True) if len(row) != len(rows[0])]:
        raise InputError(
            f"{odd[0]} does not hold {len(rows[0])} predictions, as {paths[0]} does. Restore it."
        )
    return np.array(rows)
