"""Many runs of one case: filters × settings × seeds."""

import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import as_completed
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._casefile import source
from dafilter._casefile.case import prepare
from dafilter._casefile.sweep_scores import Scores, dataset_of, failure, plain_cases, score_run
from dafilter._casefile.unused import warn_of_keys, warn_of_other_command
from dafilter._driver.workers import Scheduler, worker_pool
from dafilter._storage.sweep_output import CRITERIA, SweepOutput
from dafilter._support.arguments import as_choice, as_count
from dafilter._support.errors import DafilterWarning, InputError, ModelError
from dafilter._support.settings import describe
from dafilter._support.submitting import losing_workers

if TYPE_CHECKING:
    import xarray as xr

Filter = str | Mapping[str, Any]
_MOST_RUNS = 1_000_000


def sweep(
    case: str | PathLike[str],
    filters: Sequence[Filter] | Mapping[str, Filter] = (),
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    seeds: int | Sequence[int] = 10,
    settings: Mapping[str, Any] | None = None,
    rank_by: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int = 1,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Score every combination. For one seed, all filters see the same truth and observations.

    Args:
        case: a path, or a bundled name.
        filters: names or `[filter]` tables, or a mapping from labels to those. By default the case's.
        vary: dotted key → its values.
        seeds: how many, or which.
        settings: changes to the case, for every run.
        rank_by: the score that names the best setting: "lead_crps", "lead_wis" or "lead_rmse" with
            leads, "rmse" with a truth, "withheld_rmse" or "log_evidence". By default the first of
            "lead_crps" and the last three that the case gives.
        out: write the result here. If the sweep is interrupted, the same call finishes it.
        overwrite: replace `out` if it exists.
        workers: processes on this machine.
        scheduler: a Dask scheduler's address, or a client. Its workers must see the case's files.
        progress: show a progress bar.

    Returns:
        Each run's scores, and their means over the seeds; see docs/scaling.md.

    Example:
        >>> import dafilter as da
        >>> scores = da.sweep("nile", ["etkf", "enkf"], {"prior.members": [10, 20, 40]}, seeds=2)
        >>> dict(scores.log_evidence.sizes)
        {'filter': 2, 'prior_members': 3, 'seed': 2}
    """
    path = source.locate(case).resolve()
    content, folder = source.load(path, {**(settings or {}), "output.ensembles": 0}), path.parent
    tables, axes = _labelled(filters, content), _axes(vary or {})
    numbers = (
        seeds if isinstance(seeds, Sequence) else range(as_count(seeds, "seeds", most=_MOST_RUNS))
    )
    lengths = [len(tables), *map(len, axes.values()), len(numbers)]
    if not 0 < (total := math.prod(lengths)) <= _MOST_RUNS:
        raise InputError(f"The sweep has {total:,} runs. Ask for 1 to {_MOST_RUNS:,}.")
    jobs = [
        source.changed(content, dict(zip(("filter", *axes, "seed"), values, strict=True)), folder)
        for values in itertools.product(tables.values(), *axes.values(), numbers)
    ]
    if rank_by is not None:
        _require_score(as_choice(rank_by, "rank_by", CRITERIA), jobs[0])
    prepare(
        next(plain_cases(jobs[0], folder, [*(settings or {}), *axes, "seed"])), folder
    ).trial_run()  # a slip in the case is better reported once, and now
    warn_of_other_command(content, [*(settings or {}), *axes], "run")
    warn_of_keys(
        [key for key in ("seed", "output.ensembles") if key in (settings or {})], "in a sweep"
    )
    names = [_name_of(job, folder) for job in jobs]
    with ExitStack() as stack:
        output = None if out is None else stack.enter_context(SweepOutput(out))
        done: dict[str, Scores] = {} if output is None else output.begin(overwrite)
        left = {name: job for name, job in zip(names, jobs, strict=True) if name not in done}
        finished: Iterator[tuple[str, Scores]] = _finish(folder, left, workers, scheduler, stack)
        if progress:
            from tqdm import tqdm

            finished = iter(tqdm(finished, total=len(left), unit="run", leave=False, disable=None))
        for name, scores in finished:
            done[name] = scores
            if output is not None and scores["outcome"] != "failed":  # those get another try
                output.record(name, scores)
        coordinates = {"filter": list(tables), **axes, "seed": list(numbers)}
        result = dataset_of(
            [done[name] for name in names], coordinates, describe(content), tables, rank_by
        )
        if output is not None:
            output.publish(result)
    if failures := [done[name]["message"] for name in names if done[name]["outcome"] == "failed"]:
        warnings.warn(
            f"{len(failures)} run(s) failed. The first: {failures[0]}", DafilterWarning, 2
        )
    return result


def _require_score(name: str, content: dict[str, Any]) -> None:
    observed = content.get("observations", [])
    tables = observed if isinstance(observed, list) else [observed]
    needs = {
        "lead": ("forecast.leads", "leads" in content.get("forecast", {})),
        "rmse": ("[twin]", "twin" in content),
        "withheld": ("observations.withhold", any(table.get("withhold") for table in tables)),
    }
    key, is_there = needs.get(name.partition("_")[0], ("", True))
    if not is_there:
        raise InputError(f"To rank by {name}, the case needs {key}. Add it, or rank by another.")


def _axes(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    for key, values in vary.items():
        if key in ("seed", "filter"):
            flag = "--seeds" if key == "seed" else "--filter"
            raise InputError(f"To vary the {key}, use {flag} (in Python: {key}s=).")
        if isinstance(values, str) or not np.iterable(values):
            raise InputError(f"Give the values of {key} as a list, such as [{values!r}].")
    return {key: list(values) for key, values in vary.items()}


def _labelled(filters: Any, content: dict[str, Any]) -> dict[str, Filter]:
    listed = [filters] if isinstance(filters, str) or not np.iterable(filters) else filters
    for table in filters.values() if isinstance(filters, Mapping) else listed:
        if not isinstance(table, str | Mapping):
            raise InputError(
                'A sweep takes each filter as a name or a table, such as {"name": "etkf", '
                f'"inflation": 1.02}}, not {table!r:.40}.'
            )
    if isinstance(filters, Mapping):
        return dict(filters)
    labelled = {}
    for table in listed or [content.get("filter", {})]:
        keys = {"name": table} if isinstance(table, str) else {"name": "anchored", **table}
        label = " ".join([keys.pop("name"), *(f"{k}={v}" for k, v in keys.items() if filters)])
        labelled[label] = table
    return labelled


def _name_of(job: dict[str, Any], folder: Path) -> str:
    """Changes with the run's settings, and with any file that they name."""

    def stamped(value: Any) -> Any:
        if isinstance(value, dict | list):
            return [stamped(item) for item in (value.items() if isinstance(value, dict) else value)]
        if isinstance(value, tuple):
            return value[0], stamped(value[1])
        file = folder / value.rsplit(".py:", 1)[0] if isinstance(value, str) else folder
        for candidate in (file, file.with_name(file.name + ".py")):
            if isinstance(value, str) and len(value) < 250 and candidate.is_file():
                return value, candidate.stat().st_size, candidate.stat().st_mtime_ns
        return describe(value)

    return hashlib.sha256(json.dumps(stamped(job)).encode()).hexdigest()[:24]


def _finish(
    folder: Path,
    jobs: dict[str, dict[str, Any]],
    workers: int,
    scheduler: Scheduler,
    stack: ExitStack,
) -> Iterator[tuple[str, Scores]]:
    """Each job's scores, as soon as they are there."""
    pool = stack.enter_context(worker_pool(workers, scheduler)) if jobs else None
    if pool is None:
        yield from ((name, score_run(job, folder)) for name, job in jobs.items())
        return
    with losing_workers():
        futures = {pool[0].submit(score_run, job, folder): name for name, job in jobs.items()}
    stack.callback(lambda: [future.cancel() for future in futures])
    for future in as_completed(futures):
        try:
            scores = future.result()
        except Exception as error:  # a run's own errors are in its scores
            if type(error).__name__ != "KilledWorker":
                raise ModelError(
                    "The sweep lost a worker or its scheduler. The finished runs are kept if it has "
                    "an output file; run the same command again to finish it."
                ) from error
            scores = failure("failed", f"It kept killing its worker: {error}")
        yield futures[future], scores
