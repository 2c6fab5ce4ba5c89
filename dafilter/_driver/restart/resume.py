"""Continue a stored run from its last checkpoint."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dafilter._driver.restart.changes import Watch, forcing_checksums, require_same_forcing, warn_of
from dafilter._driver.restart.identity import REMEDY, identity, require_same
from dafilter._driver.restart.past import LATE, TIME, Past, marked, on_clock, rebuilt
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.schedule import Part, Timeline
from dafilter._driver.spans import Spans, Totals, places_of
from dafilter._driver.stepper import Stepper
from dafilter._series.observations import earliest_time
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput
from dafilter._support.errors import InputError

_MAY_DIFFER = "The result may differ from that of an unbroken run."


def stored_seed(path: Path) -> int | None:
    output = FileOutput(path)
    return output.last["state"]["seed"] if output.load() and output.last else None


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
    stored, state = output.last["header"], output.last["state"]
    observations, end = timeline.observations, timeline.end
    # Observations that pick up later bring a default start of their own, which means nothing.
    with_start = (
        stepper.time < earliest_time(observations) <= state["time"]
        and header["clock"] == stored["clock"]
    )
    require_same(identity(stored, with_start), identity(header, with_start), output.path)
    changes = [x.sentence for x in watch.changes_since(state["fingerprints"], output.path)]
    stepper.restore(state)
    rewind.restore(state)
    if (clock := stepper.clock) != observations.clock:
        end = on_clock(observations, clock).times[-1]
    stepper.prepare_model(end)
    forcing = forcing_checksums(stepper.model, state["time"])
    require_same_forcing(state["fingerprints"], forcing, output.path)

    parts = (Part(on_clock(part.observations, clock), part.truth) for part in timeline.parts)
    before, after, past = _checked(parts, output, rewind, timeline.window is not None)
    start, first_parts, spans = _earliest_needed(before, after, past, rewind, output)
    warn_of(changes, _MAY_DIFFER)
    if stepper.model.has_hidden_state:
        warn_of(["The model's hidden state was not saved, so it is spun up anew"], _MAY_DIFFER)
    if start is not state:
        stepper.restore(start)
        rewind.back_to(start)
        output.rewind(start["count"])
    all_parts: Iterator[Part] = itertools.chain(first_parts, parts)
    if "sensor_index" in output.shapes:
        all_parts = map(_with_sensors, all_parts)
    kept = {
        "clock": stored["clock"],
        "attributes": header["attributes"] | {"settings": stored["attributes"]["settings"]},
    }
    earlier = stored["attributes"].get("changes", "").splitlines()
    if earlier or changes:
        dated = (f"After cycle {state['count']}: {change}" for change in changes)
        kept["attributes"]["changes"] = "\n".join(dict.fromkeys([*earlier, *dated]))
    if "sensor_index" in output.shapes:
        kept["coordinates"] = stored["coordinates"]
    remaining = dataclasses.replace(
        timeline,
        parts=all_parts,
        end=max(end, state["time"]),
        forecast_times=timeline.forecast_times + (end - timeline.end),
        spans=spans,
        start=json.loads(stored["attributes"]["settings"])["prior"]["time"],
    )
    return remaining, header | kept, start


def _cut(part: Part, rows: slice) -> Part:
    return Part(part.observations[rows], None if part.truth is None else part.truth[rows])


def _with_sensors(part: Part) -> Part:
    series = part.observations[:]
    if series.sensors is None:
        series.sensors = np.indices(series.values.shape)[1]
    return part._replace(observations=series)


def _checked(
    parts: Iterator[Part], output: FileOutput, rewind: Rewind, has_window: bool
) -> tuple[list[Part], Part, Past]:
    """Take parts until the checkpoint is passed. Returns the recent ones before it, and the rest of
    the last, which may be empty."""
    assert output.last is not None
    time, before = output.last["state"]["time"], []
    since = min((state["time"] for state in rewind.states()), default=np.inf)
    past = Past(output, since, has_window)
    for part in parts:
        done, last = (
            int(np.searchsorted(part.observations.times, time, "right")),
            part.observations.times[-1],
        )
        past.compare(part.observations[:done], min(time, last), rewind.too_late)
        before += [_cut(part, slice(done))] if done and last >= since else []
        if last > time:
            break
    if last < time and (past.is_whole or not len(past.added)):
        raise InputError(
            f"Cannot continue {output.path}: it has gone past the last of these observations. {REMEDY}"
        )
    if last < time:  # the file holds nothing but late ones
        past.read_until(time, time)
    return before, _cut(part, slice(done, None)), past


def _earliest_needed(
    before: list[Part], after: Part, past: Past, rewind: Rewind, output: FileOutput
) -> tuple[Tree, list[Part], Spans]:
    """The newest state that the new observations allow, the parts from there, and their spans."""
    assert output.last is not None
    state, coming = output.last["state"], [after] if len(after.observations) else []
    late = np.vstack([past.recent[past.recent[:, LATE] > 0], past.added])
    if not past.is_whole and len(past.recent):
        before = [
            Part(
                rebuilt(
                    np.vstack([past.recent, past.added]),
                    after.observations if coming else before[-1].observations,
                ),
                None,
            )
        ]
    spans = Spans(*(part.observations for part in before + coming))
    first_late = past.added[:, TIME].min(initial=np.inf)
    for start in [state] * (not (rewind.is_cut_short and coming)) + rewind.states():
        known = Totals(*start.get("totals", ())).spans
        is_early_enough = start["time"] < first_late or (start["time"], start["count"]) == (
            first_late,
            0,
        )
        if is_early_enough and (places_of(spans.crossing(start["time"]), known) >= 0).all():
            break
    else:
        raise InputError(
            f"Cannot continue {output.path}: a new observation, or its span, reaches further back than "
            "the states that it has kept. Start afresh with another output or --overwrite."
        )
    redone = []
    for part in before if start is not state else ():
        first = (
            int(np.searchsorted(part.observations.times, start["time"], "right"))
            if start["count"]
            else 0
        )
        if len((rest := _cut(part, slice(first, None))).observations):
            redone.append(rest._replace(late=marked(rest.observations, late)))
    return start, redone + coming, spans
