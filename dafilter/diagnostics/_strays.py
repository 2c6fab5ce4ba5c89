"""Single readings that are far off, and that the same sensor's next reading does not bear out."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dafilter._support.arguments import Array
from dafilter.diagnostics._series import (
    by_sensor,
    normalised_innovations,
    observation_blocks,
    sensor_labels,
    show,
)
from dafilter.diagnostics._verdict import Verdict

_FAR = 6.0  # times an innovation's expected size, which chance does not reach
_ORDINARY = 3.0
_MOST_SHARE = 0.05  # of the readings. More than that are no exceptions
_HEAVY_TAILED = ("StudentT", "Laplace")


class Strays(NamedTuple):
    """Those of a run.

    Attributes:
        worst_row: the place in time of the one that is furthest off, by `worst_size` expected sizes.
        share_of_excess: of what the squared innovations have beyond their expected size.
    """

    number: int = 0
    worst_row: int = 0
    worst_size: float = 0.0
    share_of_excess: float = 0.0


class _Reading(NamedTuple):
    """Each field has an entry for each of some readings."""

    size: Array  # of its innovation over the expected size, with its sign
    share_left: Array  # of that innovation, after the analysis
    row: Any
    earlier_size: Array  # of the same sensor's reading before it


def strays_in(run: xr.Dataset) -> Strays:
    """After a stray, the sensor goes back to where it was.

    A true jump is borne out instead: the next reading agrees with an analysis that followed the jump,
    or is far off to the same side of one that did not.
    """
    latest = np.full((len(_Reading._fields), sensor_labels(run)[0]), np.nan)  # by sensor
    sizes = []
    stray_rows = []
    excess = 0.0
    count = 0
    first_row = 0
    for block in observation_blocks(run):
        z = normalised_innovations(block)
        rows, columns, sensors = by_sensor(block, ~np.isnan(z))
        with np.errstate(divide="ignore", invalid="ignore"):
            left = (block.analysis_residual.values / block.innovation.values)[rows, columns]
        now = _Reading(z[rows, columns], left, first_row + rows, np.zeros(len(rows)))
        is_first = np.diff(sensors, prepend=-1) > 0
        now.earlier_size[:] = np.where(is_first, latest[0, sensors], np.roll(now.size, 1))
        before = _Reading(*np.where(is_first, latest[:, sensors], np.roll(now, 1, axis=1)))
        latest[:, sensors] = now
        onwards = now.size * np.sign(before.size)
        was_left = before.share_left > 0.5
        goes_back = (onwards < -_ORDINARY) | (was_left & (onwards < _ORDINARY))
        # The filter's way back from a stray is no further one, so a stray comes out of the blue.
        is_sudden = (abs(before.size) > _FAR) & ~(abs(before.earlier_size) > _ORDINARY)
        is_stray = is_sudden & goes_back
        sizes.append(np.array([before.size, now.size])[:, is_stray])
        stray_rows.append(before.row[is_stray])
        excess += float((now.size**2 - 1).sum())
        count += len(rows)
        first_row += len(z)
    pairs = np.hstack(sizes)
    number = pairs.shape[1]
    if not 0 < number <= max(_MOST_SHARE * count, 1):
        return Strays()
    worst = abs(pairs[0]).argmax()
    explained = float((pairs**2).sum())
    row = int(np.concatenate(stray_rows)[worst])
    return Strays(number, row, abs(pairs[0, worst]), explained / max(excess, explained))


def stray_readings(run: xr.Dataset, strays: Strays) -> Verdict | None:
    """None if there are none, or if the error law expects them."""
    law = json.loads(run.attrs.get("settings", "{}")).get("error")
    if not strays.number or (isinstance(law, dict) and law.get("class") in _HEAVY_TAILED):
        return None
    return Verdict(
        "stray-readings",
        f"{strays.number} reading(s) lie far off and are not borne out by the next, the worst at time "
        f"{show(run.time[strays.worst_row])} by {strays.worst_size:.0f} times what the filter expects",
        "Remove them, set outlier_threshold = 5, or give the errors the law StudentT. They can harm "
        "the estimates for a long time.",
    )
