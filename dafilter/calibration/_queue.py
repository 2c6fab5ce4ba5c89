"""Runs that the user's own queue makes: write what is wanted into a folder, and read the results."""

from __future__ import annotations

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dafilter._forecasting.runner import Outcome
from dafilter._storage.archive import replacing
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DafilterError, InputError, listing
from dafilter._support.labels import folded
from dafilter.calibration._simulators import Simulator

PARAMETERS = "parameters.csv"
RESULTS = "results.csv"
HEADER = "results-header.csv"
_FAILED = "failed"  # a file by which a run's folder says that it will bring no output


class RunsPending(DafilterError):
    """A calibration with a `queue` waits for runs. Make them, and then repeat the call.

    Attributes:
        folder: has their parameters, and is to get their results.
    """

    folder: Path


class Queue:
    """Each round has a folder, which is named after its first run.

    Args:
        labels, names: of the parameters and of the outputs. The latter may have none.
    """

    def __init__(
        self,
        folder: Path,
        simulator: Simulator,
        labels: Sequence[str],
        outputs: int,
        names: list[str] | None,
    ) -> None:
        self._folder = folder
        self._simulator = simulator
        self._labels = labels
        self._outputs = outputs
        self._names = names

    def require_empty(self) -> None:
        """Old results would be taken for those of a simulator that may have changed since."""
        if any(self._folder.glob("from-*/" + PARAMETERS)):
            raise InputError(
                f"{self._folder} holds the rounds of another calibration, or of an earlier try. Choose "
                "an empty folder as the queue. To use those runs, give that result as `earlier`."
            )

    def outcomes(self, first: int, values: Array) -> list[Outcome]:
        """Of the runs from number `first` on. Raises `RunsPending` until all of them have ended."""
        folder = self._folder / f"from-{first:06d}"
        runs = dict(enumerate(values, first))
        self._ask_for(runs, folder)
        if (folder / RESULTS).exists():
            ended = self._in_table(folder / RESULTS, runs)
        else:
            found = {run: self._in_folder(folder / _name(run), runs[run]) for run in runs}
            ended = {run: outcome for run, outcome in found.items() if outcome is not None}
        if missing := [run for run in runs if run not in ended]:
            raise self._pending(folder, missing, len(runs))
        return [ended[run] for run in runs]

    def _ask_for(self, runs: dict[int, Array], folder: Path) -> None:
        text = io.StringIO()
        rows = ([run, *map(repr, values.tolist())] for run, values in runs.items())
        csv.writer(text, lineterminator="\n").writerows([["run", *self._labels], *rows])
        listed = folder / PARAMETERS
        if listed.exists():
            if listed.read_text(encoding="utf-8") != text.getvalue():
                raise InputError(
                    f"{listed} has other parameters than are wanted now, so it is of another "
                    "calibration or was edited. Choose an empty folder as the queue."
                )
            return
        folder.mkdir(parents=True, exist_ok=True)
        for run, values in runs.items():
            self._simulator.lay_out(values, folder / _name(run))
        names = self._names or [f"y[{k}]" for k in range(self._outputs)]
        with open(folder / HEADER, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(["run", *names])
        with replacing(listed) as draft:  # last, since it shows that the folder is complete
            draft.write_text(text.getvalue(), encoding="utf-8")

    def _in_folder(self, folder: Path, values: Array) -> Outcome | None:
        if (folder / _FAILED).exists():
            return "It was marked as failed"
        try:
            return self._simulator.collected(values, folder)
        except (DafilterError, OSError, ValueError) as error:
            raise InputError(
                f"Cannot read the output in {folder}: {str(error).rstrip('.')}. If that run has not "
                f"ended, wait for it. If it has failed, put a file called {_FAILED} there."
            ) from error

    def _in_table(self, path: Path, runs: dict[int, Array]) -> dict[int, Outcome]:
        ended: dict[int, Outcome] = {}
        header = header_of(path)[1:]
        columns = None
        if header and self._names:
            columns = columns_for(self._names, header, np.ones(self._outputs, bool), path)
        for line, cells in rows_of_numbers(path):
            run, predicted = cells[0], cells[1:]
            if columns is not None and len(predicted) == len(header):
                predicted = predicted[columns]
            if run not in runs or run in ended:
                raise InputError(
                    f"Line {line} of {path} begins with {run:g}. Begin each line with the number of "
                    f"one run of {PARAMETERS}."
                )
            if np.isnan(predicted).all():
                ended[int(run)] = "It has no result"
            elif len(predicted) != self._outputs:
                raise InputError(
                    f"Line {line} of {path} has {len(predicted)} prediction(s). Give one for each of "
                    f"the {self._outputs} data, blank ones too."
                )
            else:
                ended[int(run)] = predicted[None]
        return ended

    def _pending(self, folder: Path, missing: list[int], count: int) -> RunsPending:
        how = (
            f"Write {RESULTS} beside it, with a line for each run: its number, and then its "
            f"{self._outputs} prediction(s) as in {HEADER}, or none if it has failed"
        )
        if (folder / _name(missing[0])).is_dir() and not (folder / RESULTS).exists():
            how = f"Run `sh job.sh` in each of the folders beside it, such as {_name(missing[0])}"
        which = "" if len(missing) == count else f" of {count} ({listing(missing, 3)})"
        pending = RunsPending(
            f"Waiting for {len(missing)} run(s){which}, which are listed in {folder / PARAMETERS}. "
            f"{how}. Then repeat this command."
        )
        pending.folder = folder
        return pending


def _name(run: int) -> str:
    return f"run-{run:06d}"


def header_of(path: Path) -> list[str]:
    """Of a CSV file. It is empty if the first line has only numbers."""
    with open(path, encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip() for cell in next(csv.reader(file), [])]
    try:
        [float(cell or 0) for cell in cells]
    except ValueError:
        return cells
    return []


def columns_for(names: list[str], header: list[str], is_needed: Mask, source: object) -> Indices:
    """Each name's place in the `header`, or −1. A name that comes twice is paired in order."""
    places = defaultdict(list)
    for place, name in enumerate(header):
        places[folded(name)].append(place)
    columns = np.array([(places[folded(name)] or [-1]).pop(0) for name in names], np.intp)
    if lacking := np.array(names)[(columns < 0) & is_needed].tolist():
        raise InputError(
            f"{source} has no prediction called {listing(map(repr, lacking), 3)}. Its own are called "
            f"{listing(map(repr, header), 3)}. It needs one for each datum, by that name."
        )
    return columns


def rows_of_numbers(path: Path) -> list[tuple[int, Array]]:
    """Of a CSV file, each with its line's number. A header is left out, and an empty cell is NaN."""
    rows = []
    with open(path, encoding="utf-8-sig", newline="") as file:
        for line, cells in enumerate(csv.reader(file), 1):
            try:
                numbers = np.array([float(cell.strip() or "nan") for cell in cells])
            except ValueError as error:
                if line == 1:
                    continue
                raise InputError(
                    f"Line {line} of {path}: {error}. Give numbers, separated by commas."
                ) from None
            if not np.isnan(numbers).all():
                rows.append((line, numbers))
    return rows
