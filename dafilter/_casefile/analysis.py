"""From a case file to one analysis of a model's own files."""

import contextlib
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from dafilter._casefile import inputs, schema, source
from dafilter._casefile.unused import warn_if_stated, warn_of_keys
from dafilter._driver.workers import Scheduler, worker_pool
from dafilter._offline.by_tiles import plan_for
from dafilter._offline.folders import OutputFolder
from dafilter._offline.model_files import files_matching, opened, require_plausible_size
from dafilter._offline.record import NAME, learned_in, write_record
from dafilter._offline.restarts import Restarts, names_of_copies
from dafilter._offline.sensors import explained
from dafilter._offline.view import MEANINGS, View
from dafilter._storage.archive import replacing
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError, listing, require_known
from dafilter.observations import read_ensemble
from dafilter.observations._readers import cf, files
from dafilter.observations._readers.options import as_list


class Members(schema.Table):
    """The model's files.

    Attributes:
        file: a pattern that matches the members' netCDF files or Zarr stores, or a single one with
            a `member` dimension.
        variables: those to analyse.
        grid: a file with coordinates that the members' files lack.
        coordinates: `lon`, `lat`, and one of `depth`, `height` and `pressure` → the variable that
            holds it, in the members or in `grid`. Give a list for staggered fields, and any units
            that the file lacks in brackets, as in "lonCell [radians]".
        mask: a variable that is nonzero where the model computes, in the members or in `grid`; or a
            table with one for each field. Other cells are left as they are.
        select: a dimension's name → the record to analyse, counted from 0, or -1 for the last.
        group: of the file, in which the variables lie.
        learned: the folder of the last analysis. Its learned inflation and localisation, and its
            random stream, go on.
        bounds: a variable's name → [lowest, highest].
        log_transform: the names of positive variables that are updated as logarithms.
    """

    model_config = schema.ModelAttributes.model_config
    file: str
    variables: schema.Names | None = None
    grid: str | None = None
    coordinates: dict[str, schema.Names] | None = None
    mask: str | dict[str, str] | None = None
    select: dict[str, int] | None = None
    group: str | None = None
    learned: str | None = None
    bounds: dict[str, list[float]] | None = None
    log_transform: list[str] | None = None


class Observed(schema.Observed):
    """One kind of observation. It takes the keys of any case's, and these.

    Attributes:
        operator: by default `interpolate`.
        predicted, predicted_variable: files with what each member predicts, from your own operator,
            and the variable in them. Each has one number for each observation that is read, as text
            or netCDF.
    """

    predicted: str | None = None
    predicted_variable: str | None = None


class Case(schema.Table):
    """A case for `dafilter analyse`. It has no `[model]`.

    Attributes:
        prior: the model's files.
    """

    seed: int | None = Field(None, ge=0)
    description: str = ""
    prior: Members
    observations: Annotated[list[Observed], Field(min_length=1), BeforeValidator(schema.as_tables)]
    filter: schema.Filter = Field(
        default_factory=lambda: schema.Component(name=schema.DEFAULT_FILTER)
    )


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
    prior = case.prior
    output = OutputFolder(Path(os.path.expanduser(out)).resolve())
    output.restore()  # first, since `learned` may be that very analysis
    paths = files_matching(prior.file, folder)
    view = _view_of(prior, folder)
    earlier = None if prior.learned is None else learned_in(folder / prior.learned)
    predictions = [
        [] if table.predicted is None else files_matching(table.predicted, folder)
        for table in case.observations
    ]
    read = [path, *paths, *_named_inputs(case, folder), *itertools.chain(*predictions)]
    with contextlib.ExitStack() as stack:
        stack.enter_context(output.claimed())
        output.begin(names_of_copies(paths), read, overwrite)
        pool = stack.enter_context(worker_pool(workers, scheduler))
        described = {"bounds": prior.bounds, "log_transform": prior.log_transform}
        restarts = Restarts(paths, as_list(prior.variables), view, described, output.scratch, pool)
        model, kinds = restarts.model, []
        for table, own in zip(case.observations, predictions, strict=True):
            _warn_of_unused(table)
            predicted = _predicted(own, table) if own else None
            series = inputs.series_of(table, {}, model, folder, is_explained=predicted is None)
            kinds += explained(series, model, predicted, len(restarts.labels))
        plan = plan_for(
            restarts, kinds, inputs.filter_of(case.filter, model, folder), case.seed, earlier
        )
        with replacing(output.draft / NAME) as record:
            write_record(record, plan, restarts.analysed(plan), restarts.kinds)
        output.publish(restarts.copy(output.draft))


def _view_of(prior: Members, folder: Path) -> View:
    coordinates = {key: as_list(names) for key, names in (prior.coordinates or {}).items()}
    require_known("key of prior.coordinates:", coordinates, MEANINGS)
    levels = [key for key in coordinates if "axis" in MEANINGS[key]]
    if len(levels) > 1:
        raise InputError(f"prior.coordinates has {listing(levels)}. Give one vertical coordinate.")
    return View(
        grid=folder / prior.grid if prior.grid else None,
        group=prior.group,
        select=prior.select or {},
        coordinates=coordinates,
        mask=prior.mask or {},
    )


def _warn_of_unused(table: Observed) -> None:
    reason = "in an analysis of files, where every observation counts as made at the members' time"
    warn_if_stated(table, "observations", ["span", "stamp", "time_unit"], reason)
    if table.predicted is None:
        warn_if_stated(table, "observations", ["predicted_variable"], "without `predicted`")
    else:
        warn_if_stated(table, "observations", ["operator"], "beside `predicted`")


def _named_inputs(case: Case, folder: Path) -> list[Path]:
    """Without `learned`, which a loop may set to the very analysis that it replaces."""
    names = [case.prior.grid, *(table.file for table in case.observations)]
    return [folder / name for name in names if name]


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
            require_plausible_size(path, data, [name or known[0]])
            rows.append(cf.known_numbers(data.variables[name or known[0]]).ravel())
    if odd := [path for path, row in zip(paths, rows, strict=True) if len(row) != len(rows[0])]:
        raise InputError(
            f"{odd[0]} does not hold {len(rows[0])} predictions, as {paths[0]} does. Restore it."
        )
    return np.array(rows)
