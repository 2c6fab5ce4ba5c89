"""Notice where a forcing differs from the one that a stored run has used."""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from dafilter._core.forcing import Forcing, known_at, unnoted
from dafilter._core.model import ForecastModel
from dafilter._driver.known_series import forcing_of
from dafilter._driver.restart.identity import REMEDY
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.stepper import Stepper
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, first_true
from dafilter._support.clock import show_time
from dafilter._support.errors import InputError


class Correction(NamedTuple):
    """The cycles from the time `redo_from` on are out of date. The `note` is for the result."""

    redo_from: float = math.inf
    note: str | None = None


def forcing_record(stepper: Stepper, until: float, rewind: Rewind) -> Tree:
    """For a checkpoint: checksums of the past, and the rows to which the run could go back."""
    record = _checksums(stepper, until)
    forcing = forcing_of(stepper.model)
    states = rewind.states()
    if forcing is not None and states:
        first = max(int(np.searchsorted(forcing.times, states[-1]["time"], "right")) - 1, 0)
        stop = int(np.searchsorted(forcing.times, until + rewind.reach, "right")) + 1
        rows = _rows(forcing, slice(first, stop))
        record["recent_forcing"] = {"rows": rows, "before": _checksum_before(forcing, rows[0, 0])}
    return record


def correction_since(stored: Tree, stepper: Stepper, rewind: Rewind, source: object) -> Correction:
    """The stepper is at the checkpoint. A change that cannot be taken is refused."""
    until = stepper.time
    now = _checksums(stepper, until)
    has_past_changed = any(stored.get(key, checksum) != checksum for key, checksum in now.items())
    forcing = forcing_of(stepper.model)
    recent = stored.get("recent_forcing")
    change = None if forcing is None or recent is None else _first_change(forcing, recent)
    if has_past_changed and (change is None or change.row <= rewind.too_late):
        when = (
            f" at {show_time(change.row, stepper.clock)}" if change and change.row > -np.inf else ""
        )
        raise InputError(
            f"Cannot continue {source}: the forcing of its past has changed or been cut{when}. A "
            f"correction can be used only inside the run's `lag`. {REMEDY}"
        )
    if change is None:
        return Correction()
    if not has_past_changed:  # only forecasts from the last analyses have used it
        return Correction(max(change.effect, until) - rewind.reach)
    note = f"The forcing was corrected from {show_time(change.row, stepper.clock)} on"
    return Correction(change.effect - rewind.reach, note)


class _Change(NamedTuple):
    row: float  # the time of the first row that differs
    effect: float  # the first time at which the forcing does


def _first_change(forcing: Forcing, recent: Tree) -> _Change | None:
    before = recent["rows"]
    if _checksum_before(forcing, before[0, 0]) != recent["before"]:
        return _Change(-math.inf, -math.inf)
    first = int(np.searchsorted(forcing.times, before[0, 0]))
    now = _rows(forcing, slice(first, first + len(before) + 1))
    count = min(len(before), len(now))
    is_same = (before[:count] == now[:count]) | (np.isnan(before[:count]) & np.isnan(now[:count]))
    row = first_true(~is_same.all(axis=1))
    if row is None and len(before) == len(now):
        return None
    row = count if row is None else row
    time = float(min(side[row, 0] for side in (before, now) if row < len(side)))
    if forcing.interpolation == "previous":
        return _Change(time, time)
    return _Change(time, float(np.nextafter(before[row - 1, 0], np.inf)) if row else -math.inf)


def _rows(forcing: Forcing, rows: slice) -> Array:
    """The time, and two numbers for each series."""
    summaries = (_summary(values[rows]) for values in unnoted(forcing.series).values())
    return np.column_stack([forcing.times[rows], *(x for pair in summaries for x in pair)])


def _summary(values: Array) -> tuple[Array, Array]:
    """The first member's values, and a number that tells how the others differ, or 0 if none does.

    So a past that all members share stays the same when the number of members changes.
    """
    if values.ndim == 1:
        return values, np.zeros(len(values))
    factors = np.sqrt(2 + np.arange(values.shape[1]))
    return values[:, 0], ((values - values[:, :1]) * factors).sum(axis=1)


def _checksum_before(forcing: Forcing | None, time: float) -> str:
    checksum = hashlib.sha256()
    if forcing is not None:
        is_past = forcing.times < time
        checksum.update(forcing.times[is_past].tobytes())
        for values in unnoted(forcing.series).values():
            first, others = _summary(values[is_past])
            checksum.update(first.tobytes())
            checksum.update(others[others != 0].tobytes())
    return checksum.hexdigest()[:16]


def _checksums(stepper: Stepper, until: float) -> Tree:
    checksums = forcing_checksums(stepper.model, until)
    forcing = forcing_of(stepper.model)
    if forcing is not None:  # a sensor has read the row of that very time
        for name in stepper.layout.parameters_read & forcing.series.keys():
            checksums[f"forcing_{name}_for_sensors"] = str(known_at(forcing, until).get(name))
    return checksums


def forcing_checksums(model: ForecastModel, until: float) -> Tree:
    """Of the forcing that has had its effect on the model by that time."""
    forcing = forcing_of(model)
    at_the_end = hashlib.sha256()
    if forcing is not None and forcing.interpolation == "linear":  # the next row has acted too
        for values in unnoted(forcing.series).values():
            value = np.interp(until, forcing.times, _summary(values)[0])
            at_the_end.update(f"{value:.12g} ".encode())
    return {
        "forcing": _checksum_before(forcing, until),
        "forcing_at_the_end": at_the_end.hexdigest()[:16],
    }
