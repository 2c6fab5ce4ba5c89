"""Run one case for each of many series, and join the results.

Each series is an ordinary run with a file of its own, in a folder beside the result. So it has the
bits that it would have alone, and all that holds for resuming a run holds for it.
"""

import functools
import json
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dafilter._casefile.series_cases import Content, SeriesCases
from dafilter._driver.run import Execution
from dafilter._driver.workers import Pool, worker_pool
from dafilter._storage.reading import open_netcdf
from dafilter._storage.series_output import (
    Entry,
    SeriesOutput,
    part_in,
    require_parts,
    stored_entries,
    stored_series_seed,
)
from dafilter._support.errors import BusyError, DafilterError, DafilterWarning, InputError, listing
from dafilter._support.labels import folded
from dafilter._support.registry import explain
from dafilter._support.settings import describe
from dafilter._support.streams import whole_seed
from dafilter._support.submitting import WorkerDied, as_they_end
from dafilter.observations._readers.parsed import Kept, parsing_once

if TYPE_CHECKING:
    import xarray as xr

# Runs a plain case from a folder, perhaps as a forecast from a stored run.
Runner = Callable[[Content, Path, Execution, Path | None], "xr.Dataset"]

_TASKS_AHEAD = 1000
_MOST_WARNINGS = 8
_LONGEST_WAIT = 3600  # seconds
_TABLES: Kept = []  # that this process has parsed; a worker keeps them from one task to the next


class Ending(NamedTuple):
    """Of one series' run."""

    outcome: str  # ok, diverged or failed
    message: str
    notices: list[str]


Tasks = Callable[[int], Callable[[], Ending]]  # makes the task of the series with this number


def run_series(
    content: Content,
    folder: Path,
    settings: Collection[str],
    how: Execution,
    start: Path | None,
    runner: Runner,
    cost_of: Callable[[Content, Path], str],
) -> "xr.Dataset":
    """With `start`, each series is forecast from its last analysis in that result.

    `settings` are the keys that were set for this run alone. `cost_of` states any learning.
    """
    with ExitStack() as stack:
        stack.callback(_TABLES.clear)
        out = how.out
        if out is None:
            out = Path(stack.enter_context(tempfile.TemporaryDirectory()), "series.nc")
        output = stack.enter_context(SeriesOutput(out))
        if content.get("seed") is None:  # all series must share one, as if the case had named it
            earlier = stored_series_seed(start or output.path) if start or how.resume else None
            content = content | {"seed": whole_seed(earlier)}
        cases = SeriesCases(content, folder)
        cases.require_free(settings)
        if start is not None:
            require_parts(start)
        stored = stored_entries(start or output.path) if start or how.resume else []
        output.begin(overwrite=how.overwrite, resume=how.resume)

        if how.progress and not (start or stored):
            cost = cost_of(cases.case_for(cases.labels[0]), folder)
            print(f"For each series: {cost}\n" * bool(cost), end="", flush=True)

        def task(number: int) -> Callable[[], Ending]:
            label = cases.labels[number]
            part = output.part(label).resolve()
            # The task may be made again if its worker is lost, and must then take up what that left.
            is_forecast = start is not None
            own = Execution(
                part, how.overwrite or is_forecast, not is_forecast, how.checkpoint_seconds
            )
            source = start and part_in(start.resolve(), label)
            return functools.partial(_run_one, runner, cases.case_for(label), folder, own, source)

        pool = stack.enter_context(worker_pool(how.workers, how.scheduler))
        endings = _all_ended(task, len(cases.labels), pool, how.progress)
        if all(ending.outcome == "failed" for ending in endings):
            output.tidy()
            raise InputError(f"Every series failed. {cases.labels[0]}: {endings[0].message}")
        entries = [
            Entry(label, ending.outcome, ending.message)
            for label, ending in zip(cases.labels, endings, strict=True)
        ]
        absent = [entry for entry in stored if not cases.has(entry.label)]
        if start is None:  # a series that has not reported today stays as it is
            entries = _in_stored_order(entries + absent, stored)
        elif absent and not cases.is_selected:
            message = (
                f"There is no forecast for {listing([entry.label for entry in absent], 4)}. The "
                "observations say what each series' sensors are, so give them a row for each."
            )
            warnings.warn(message, DafilterWarning, stacklevel=3)
        attributes = {
            "case": json.dumps(describe(content)),
            "series_by": cases.by,
            "series_columns": json.dumps(cases.meanings),
        }
        if start is not None:
            attributes["forecast_from"] = start.name
        columns = cases.columns([entry.label for entry in entries])
        output.publish(entries, columns, attributes, keeps_parts=start is None)
        _pass_on(cases.labels, endings)
        result = open_netcdf(output.path)
        if how.out is not None:
            return result
        with result:
            return result.load()


def _in_stored_order(entries: list[Entry], stored: list[Entry]) -> list[Entry]:
    places = {folded(entry.label): place for place, entry in enumerate(stored)}
    return sorted(entries, key=lambda entry: places.get(folded(entry.label), len(places)))


def _run_one(
    runner: Runner, content: Content, folder: Path, how: Execution, start: Path | None
) -> Ending:
    from dafilter.diagnostics import divergence_time
    from dafilter.diagnostics._series import show

    outcome = "ok"
    message = ""
    with warnings.catch_warnings(record=True) as caught, parsing_once(_TABLES):
        warnings.simplefilter("always", DafilterWarning)
        try:
            with _once_free(lambda: runner(content, folder, how, start)) as result:
                lost = divergence_time(result)
            if lost is not None:
                outcome = "diverged"
                message = f"The filter lost track at time {show(lost)}."
        except Exception as error:
            outcome = "failed"
            message = str(error) if isinstance(error, DafilterError) else explain(error)
    notices = [str(each.message) for each in caught if each.category is DafilterWarning]
    return Ending(outcome, message, list(dict.fromkeys(notices)))


def _once_free(run: Callable[[], "xr.Dataset"]) -> "xr.Dataset":
    """A worker that has been cut off from its scheduler may still be at this series."""
    deadline = time.monotonic() + _LONGEST_WAIT
    while True:
        try:
            return run()
        except BusyError:
            if time.monotonic() > deadline:
                raise
        time.sleep(1)


def _all_ended(task: Tasks, count: int, pool: Pool | None, progress: bool) -> list[Ending]:
    finished = _as_they_end(task, count, pool)
    if progress:
        from tqdm import tqdm

        finished = iter(tqdm(finished, total=count, unit="series", leave=False, disable=None))
    endings = dict(finished)
    return [endings[number] for number in range(count)]


def _as_they_end(task: Tasks, count: int, pool: Pool | None) -> Iterator[tuple[int, Ending]]:
    if pool is None:
        yield from ((number, task(number)()) for number in range(count))
        return
    suspects = []
    for number, ending in as_they_end(pool[0].submit, map(task, range(count)), _TASKS_AHEAD):
        if isinstance(ending, WorkerDied):
            suspects.append(number)
        else:
            yield number, ending
    # A dying worker takes other tasks along, so each of those gets another try on its own.
    for number in suspects:
        ((_, ending),) = as_they_end(pool[0].submit, [task(number)])
        if isinstance(ending, WorkerDied):
            ending = Ending("failed", "It killed the workers that tried it.", [])
        yield number, ending


def _pass_on(labels: list[Any], endings: list[Ending]) -> None:
    """Each warning once, with the series that gave it."""
    givers = defaultdict(list)
    for label, ending in zip(labels, endings, strict=True):
        for notice in ending.notices:
            givers[notice].append(label)
    messages = [f"In the series {listing(own, 3)}: {notice}" for notice, own in givers.items()]
    if len(messages) > _MOST_WARNINGS:
        rest = len(messages) - _MOST_WARNINGS
        messages[_MOST_WARNINGS:] = [
            f"The series gave {rest} more warnings. Run one alone to see its own."
        ]
    for outcome in ("failed", "diverged"):
        pairs = [pair for pair in zip(labels, endings, strict=True) if pair[1].outcome == outcome]
        if pairs:
            names = listing([label for label, _ in pairs], 4)
            messages.append(
                f"{len(pairs)} of {len(labels)} series {outcome}: {names}. The first: "
                f"{pairs[0][1].message} The result's `outcome` and `message` have them all."
            )
    for message in messages:
        warnings.warn(message, DafilterWarning, stacklevel=4)
