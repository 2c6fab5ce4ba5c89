"""Continue a stored run from its last checkpoint."""

import itertools
from pathlib import Path

from dafilter._driver.restart.fingerprints import fingerprints
from dafilter._driver.restart.identity import check_fingerprints, identity, require_same
from dafilter._driver.restart.past import on_clock, remaining
from dafilter._driver.schedule import Part, Timeline
from dafilter._driver.stepper import Stepper
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput


def stored_seed(path: Path) -> int | None:
    output = FileOutput(path)
    return output.last["state"]["seed"] if output.load() and output.last else None


def resumed(
    stepper: Stepper, timeline: Timeline, header: Tree, output: FileOutput
) -> tuple[Timeline, Tree]:
    """Move the stepper to the checkpoint. Returns what is left to do, and the header to store."""
    assert output.last is not None
    stored, state = output.last["header"], output.last["state"]
    observations, end = timeline.observations, timeline.end
    # Observations that pick up later bring a default start of their own, which means nothing.
    with_start = (
        stepper.time < observations.times[0] <= state["time"] and header["clock"] == stored["clock"]
    )
    require_same(identity(stored, with_start), identity(header, with_start), output.path)
    stepper.restore(state)
    if (clock := stepper.clock) != observations.clock:
        end = on_clock(observations, clock).times[-1]
    stepper.prepare_model(end)
    prints = fingerprints(stepper.model, observations.operator, state["time"])
    check_fingerprints(state["fingerprints"], prints, stepper.model, output.path)

    rebased = (Part(on_clock(part.observations, clock), part.truth) for part in timeline.parts)
    rest = remaining(rebased, output, state["time"])
    parts = itertools.chain(list(itertools.islice(rest, 1)), rest)  # checks the past now
    forecast_times = timeline.forecast_times + (end - timeline.end)
    kept = {
        "clock": stored["clock"],
        "attributes": header["attributes"] | {"settings": stored["attributes"]["settings"]},
    }
    if "sensor_index" in output.shapes:
        kept["coordinates"] = stored["coordinates"]
    return Timeline(observations, parts, timeline.length, end, forecast_times), header | kept
