"""How a case's files were read, so that a user can see a wrong column, date or fill value."""

from collections.abc import Iterator

import numpy as np

from dafilter._core.forcing import Forcing, clock_of, unnoted
from dafilter._series.observations import Flag, Observations
from dafilter._support.arguments import Array
from dafilter._support.clock import Clock, show_time

_MOST_LINES = 8


def as_read(observations: Observations, forcing: Forcing | None) -> Iterator[str]:
    yield f"observations at {_period(observations.times, observations.clock)}"
    is_valid = np.isin(observations.flags(), [Flag.USED, Flag.WITHHELD])
    sensors = observations.sensors
    if sensors is None:
        sensors = np.arange(observations.size)
    for sensor in range(min(observations.size, _MOST_LINES)):
        name = observations.names[sensor] if observations.names else f"sensor {sensor}"
        yield f"  {name}: {_range(observations.values[is_valid & (sensors == sensor)])}"
    if observations.size > _MOST_LINES:
        yield f"  all {observations.size} sensors: {_range(observations.values[is_valid])}"
    if forcing is not None:
        yield f"forcing at {_period(forcing.times, clock_of(forcing))}"
        for name, values in list(unnoted(forcing.series).items())[:_MOST_LINES]:
            yield f"  {name}: {_range(values[np.isfinite(values)])}"


def beside_the_data(data: Array, predicted: Array) -> Iterator[str]:
    """The first and the last datum show a wrong unit, sign or order."""
    for place, word in {0: "first", len(data) - 1: "last"}.items():
        low, high = np.nanmin(predicted[:, place]), np.nanmax(predicted[:, place])
        yield f"  the {word} datum is {data[place]:.6g}, and these runs give {low:.6g} to {high:.6g}"


def _period(times: Array, clock: Clock | None) -> str:
    first, last = (show_time(time, clock) for time in times[[0, -1]])
    return f"{len(times)} time(s), from {first} to {last}"


def _range(values: Array) -> str:
    if not values.size:
        return "no values"
    return f"{values.size} value(s), from {values.min():.6g} to {values.max():.6g}"
