"""Continue a stored run from its last checkpoint."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dafilter._driver.restart.changes import Watch, warn_of
from dafilter._driver.restart.forcing_changes import correction_since
from dafilter._driver.restart.identity import REMEDY, identity, require_same
from dafilter._driver.restart.past import Past, marks_for, on_clock, rebuilt
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.schedule import Part, Timeline
from dafilter._driver.spans import Spans, Totals, places_of
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import earliest_time
from dafilter._storage.archive import Tree
from dafilter._storage.kept_passes import seed_of_passes
from dafilter._storage.output import FileOutput
from dafilter._support.errors import InputError

_MAY_DIFFER = "The result may differ from that of an unbroken run."


def stored_seed(path: Path) -> int | None:
    output = FileOutput(path)
    return (
        output.last["state"]["seed"]
        if output.load() and output.last
        else seed_of_passes(output.journal)
    )


def resumed(
    stepper: Stepper,
    timeline: Timeline,
    header: Tree,
    output: FileOutput,
    rewind: Rewind,
    watch: Watch,
) -> tuple[Timeline, Tree, Tree]:
    """Move the stepper to the checkpoint, or to an earlier state if the new observations need that.

    Returns what is left to do, the header to store, and that state.
    """
    assert output.last is not None
    stored = output.last["header"]
    state = output.last["state"]
    observations = timeline.observations
    # Observations that pick up later bring a default start of their own, which means nothing.
    with_start = (
        stepper.time < earliest_time(observations) <= state["time"]
        and header["clock"] == stored["clock"]
    )
    require_same(identity(stored, with_start), identity(header, with_start), output.path)
    changes = [x.sentence for x in watch.changes_since(state["fingerprints"], output.path)]
    stepper.restore(state)
    rewind.restore(state)
    clock = stepper.clock
    end = timeline.end
    if clock != observations.clock:
        end = on_clock(observations, clock).times[-1]
    forecast_times = timeline.forecast_times + (end - timeline.end)
    stepper.prepare_model(max(end, stepper.time))
    correction = correction_since(state["fingerprints"], stepper, rewind, output.path)

    parts = (Part(on_clock(part.observations, clock), part.truth) for part in timeline.parts)
    before, after, past = _checked(parts, output, rewind, timeline.window is not None)
    if end < state["time"] and past.is_whole:  # its last rows were withdrawn
        redo_from = min(past.first_change, correction.redo_from, end)
    else:
        redo_from = min(past.first_change, correction.redo_from)
        end = max(end, state["time"])
    start, first_parts, spans = _earliest_needed(before, after, past, redo_from, rewind, output)
    warn_of(changes, _MAY_DIFFER)
    stepper.warn_if_hidden_state_is_lost(state)
    if start is not state:
        stepper.restore(start)
        rewind.back_to(start)
        output.rewind(start["count"], json.loads(stored["attributes"]["settings"])["ensembles"])
    all_parts: Iterator[Part] = itertools.chain(first_parts, parts)
    if "sensor_index" in output.shapes:
        all_parts = map(_with_sensors, all_parts)
    remaining = dataclasses.replace(
        timeline,
        parts=all_parts,
        end=end,
        forecast_times=forecast_times,
        spans=spans,
        start=json.loads(stored["attributes"]["settings"])["prior"]["time"],
    )
    notes = [note for note in (past.summary(), correction.note) if note]
    return remaining, _continued(header, output, changes + notes), start


def _continued(header: Tree, output: FileOutput, changes: list[str]) -> Tree:
    """The new header, with what must stay as the stored run has it, and a note of the `changes`."""
    assert output.last is not None
    stored = output.last["header"]
    attributes = header["attributes"] | {"settings": stored["attributes"]["settings"]}
    notes = stored["attributes"].get("changes", "").splitlines()
    changes = [*changes, *_upgrades(stored["attributes"], attributes)]
    notes += [f"After cycle {output.last['state']['count']}: {change}" for change in changes]
    if notes:
        attributes["changes"] = "\n".join(dict.fromkeys(notes))
    continued = header | {"clock": stored["clock"], "attributes": attributes}
    if "sensor_index" in output.shapes:
        # Only the quantiles of a free forecast may differ from one run to the next.
        levels = {name: x for name, x in header["coordinates"].items() if name == "quantile"}
        continued["coordinates"] = stored["coordinates"] | levels
    return continued


def _upgrades(stored: Tree, present: Tree) -> list[str]:
    """Another release of a numerical library may round otherwise. That is only noted."""
    before = json.loads(stored.get("versions", "{}"))
    now = json.loads(present["versions"])
    return [
        f"{name} went from {before[name]} to {now[name]}, so the last digits may differ"
        for name in ("numba", "numpy", "scipy")
        if before.get(name, now[name]) != now[name]
    ]


def _cut(part: Part, rows: slice) -> Part:
    return Part(part.observations[rows], None if part.truth is None else part.truth[rows])


def _with_sensors(part: Part) -> Part:
    """A run whose network has changed once names each value's sensor from then on."""
    series = part.observations[:]
    if series.sensors is None:
        series.sensors = np.indices(series.values.shape)[1]
    return part._replace(observations=series)


def _checked(
    parts: Iterator[Part], output: FileOutput, rewind: Rewind, has_window: bool
) -> tuple[list[Part], Part, Past]:
    """Take parts until the checkpoint is passed, and hold them against the stored observations.

    Returns the recent parts before the checkpoint; the rest of the last part, which may be empty;
    and what the comparison has found.
    """
    assert output.last is not None
    time = output.last["state"]["time"]
    before = []
    since = min((state["time"] for state in rewind.states()), default=np.inf)
    past = Past(output, since, has_window)
    for part in parts:
        done = int(np.searchsorted(part.observations.times, time, "right"))
        last = part.observations.times[-1]
        past.compare(part.observations[:done], min(time, last), rewind.too_late)
        if done and last >= since:
            before.append(_cut(part, slice(done)))
        if last > time:
            break
    if last < time and not past.is_whole and past.first_change < np.inf:
        past.read_until(time, time)  # the file holds only a part of the past, with some changes
    elif last < time and not (past.is_whole and past.withdraw_until(time, rewind.too_late)):
        raise InputError(
            f"Cannot continue {output.path}: it has gone past the last of these observations. {REMEDY}"
        )
    return before, _cut(part, slice(done, None)), past


def _earliest_needed(
    before: list[Part],
    after: Part,
    past: Past,
    redo_from: float,
    rewind: Rewind,
    output: FileOutput,
) -> tuple[Tree, list[Part], Spans]:
    """The newest state that the new observations allow, the parts from there, and their spans."""
    assert output.last is not None
    newest = output.last["state"]
    coming = [after] if len(after.observations) else []
    if not past.is_whole and len(past.recent):
        # The given observations lack some that may have to be redone, so the stored ones serve.
        like = after if coming else before[-1]
        before = [Part(rebuilt(past.kept(), like.observations), None)]
    spans = Spans(*(part.observations for part in before + coming))

    candidates = rewind.states()
    if not (rewind.is_cut_short and coming):  # or else the last window has more to come
        candidates.insert(0, newest)
    start = next((state for state in candidates if _can_start(state, redo_from, spans)), None)
    if start is None:
        raise InputError(
            f"Cannot continue {output.path}: a change in the data, or a new span, reaches further "
            "back than the states that it has kept. Start afresh with another output or --overwrite."
        )
    if start is newest:
        return start, coming, spans
    return start, _redone(before, start, past) + coming, spans


def _can_start(state: Tree, redo_from: float, spans: Spans) -> bool:
    """Whether it is older than every change, and has a total for each span open then."""
    is_prior = state["count"] == 0  # which has not seen the observations of its own time
    is_early_enough = state["time"] < redo_from or (is_prior and state["time"] == redo_from)
    known = Totals(*state.get("totals", ())).spans
    return bool(is_early_enough and (places_of(spans.crossing(state["time"]), known) >= 0).all())


def _redone(before: list[Part], start: Tree, past: Past) -> list[Part]:
    """The observations between an earlier state and the checkpoint, with their changes marked."""
    redone = []
    for part in before:
        first = 0
        if start["count"]:
            first = int(np.searchsorted(part.observations.times, start["time"], "right"))
        rest = _cut(part, slice(first, None))
        if len(rest.observations):
            redone.append(rest._replace(marks=marks_for(rest.observations, past)))
    return redone
