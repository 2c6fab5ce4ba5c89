"""From a case file to a run."""

import itertools
import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._casefile import source
from dafilter._core.arguments import Array, as_vector
from dafilter._core.clock import model_time
from dafilter._core.covariance import Covariance
from dafilter._core.layout import Layout
from dafilter._core.model import ForecastModel
from dafilter._core.settings import describe, settings_of
from dafilter._driver.cycle import stream, whole_seed
from dafilter._driver.priors import gaussian_ensemble
from dafilter._driver.run import Run, start_cycle
from dafilter._driver.schedule import Part
from dafilter._driver.twin import twin_parts
from dafilter._storage.output import FileOutput
from dafilter._storage.result import open_netcdf

if TYPE_CHECKING:
    import xarray as xr

    from dafilter._casefile.schema import Case

_VALUES_IN_A_PART = 50_000


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "xr.Dataset":
    """Run a case file, or a bundled case by its name.

    Args:
        case: a path, or a name from `dafilter list`.
        settings: changes by dotted key, such as `{"filter": "etkf", "prior.members": 40}`.
        out, overwrite, progress: as for `assimilate`.
    """
    run = prepare(source.locate(case), settings or {}, progress)
    if out is None:
        return run.in_memory()
    output = FileOutput(out, overwrite=overwrite)
    run.to_file(output)
    return open_netcdf(output.path)


def prepare(path: Path, settings: Mapping[str, Any], progress: bool = False) -> Run:
    from dafilter._casefile.components import build  # pydantic is slow to import
    from dafilter._casefile.schema import validated

    case = validated(source.changed(source.read(path), settings))
    seed = case.seed = whole_seed(case.seed)
    model = build("model", case.model, path.parent)
    step = build("filter", case.filter, path.parent)
    operator = build("operator", case.observations.operator, path.parent)
    error = build("error law", case.observations.error, path.parent)
    mean = as_vector(case.prior.mean, "prior.mean", Layout(model).size)
    prior = gaussian_ensemble(
        mean, case.prior.variance, case.prior.members, method=case.prior.method, seed=seed
    )
    time = model_time(case.prior.time or 0.0, None)
    twin = case.twin
    start = _true_start(case, mean, seed) if twin.start is None else twin.start
    stretches = _stretches(case, model, time)
    twins = twin_parts(model, operator, error, start, stretches, time, twin.model_noise, seed)
    parts = (Part(part.observations, part.truth) for part in twins)
    first = next(parts)
    cycle = start_cycle(model, step, prior, first.observations, time, seed)

    resolved = case.model_dump(exclude_none=True)
    for table, component in (("model", model), ("filter", step)):
        resolved[table] |= {k: v for k, v in settings_of(component).items() if v is not None}
    attributes = {"case": json.dumps(describe(resolved)), "burn_in": twin.burn_in}
    everything = itertools.chain([first], parts)
    return Run(cycle, everything, twin.cycles, case.output.ensembles, progress, attributes)


def _true_start(case: "Case", mean: Array, seed: int) -> Array:
    white = stream(seed, "start").standard_normal(len(mean))
    return mean + Covariance(case.prior.variance, "prior.variance").colour(white)


def _stretches(case: "Case", model: ForecastModel, start: float) -> Iterator[Array]:
    length = max(1, _VALUES_IN_A_PART // model.size)
    for first in range(0, case.twin.cycles, length):
        counts = np.arange(first, min(first + length, case.twin.cycles)) + 1
        yield start + case.twin.interval * counts
