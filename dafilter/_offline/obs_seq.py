"""DART's obs_seq.final, so that its diagnostics can be used on an analysis."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dafilter._offline.analysis import Plan, Result
from dafilter._offline.observed import Observed, observed_in
from dafilter._series.observations import Flag, LevelKind, Observations, provenance_of
from dafilter._storage.archive import unwritable_as
from dafilter._support.arguments import Array
from dafilter._support.axes import NAMED_LEVELS
from dafilter._support.units import factor_between
from dafilter.observations._pairing import levels_of
from dafilter.observations._readers.dart import EPOCH, LEVELS, MISSING

NAME = "obs_seq.final"
_UNDEFINED_LEVEL = -2
_LONGEST_KIND = 31
# DART's quality control: 1 is evaluated only, 4 a failed forward operator, 5 a kind that is not
# asked for, 6 a poor value on arrival, and 7 an outlier.
_QUALITY = {
    **dict.fromkeys((Flag.USED, Flag.LATE), 0),
    **dict.fromkeys((Flag.WITHHELD, Flag.UNREACHED), 1),
    **dict.fromkeys((Flag.UNDEFINED, Flag.OUTSIDE, Flag.MASKED), 4),
    Flag.UNMAPPED: 5,
    Flag.INVALID: 6,
    Flag.OUTLIER: 7,
}


class _Definition(NamedTuple):
    """What DART's file holds of an observation, beside the members' values."""

    value: float
    variance: float
    quality: float  # on arrival
    place: Sequence[float]  # in radians, and then the level and its code
    particulars: Sequence[str]


def write_obs_seq(path: Path, plan: Plan, result: Result, time: str | None) -> None:
    """An observation without a date gets the analysis' `time`, or else DART's day 0."""
    batch = result.batch
    observed = observed_in(plan.kinds, result)
    dates = observed.dates.copy()
    dates[np.isnat(dates)] = time if time and "T" in time else EPOCH
    seconds = (dates - EPOCH + np.timedelta64(500, "ms")) // np.timedelta64(1, "s")
    slots = np.flatnonzero(batch.flags != Flag.MISSING)
    slots = slots[np.argsort(seconds[slots], kind="stable")]
    kinds = [_as_darts(kind) for kind in observed.kinds]
    numbers = {kind: k for k, kind in enumerate(dict.fromkeys(kinds[k] for k in slots), 1)}
    posterior = plan.analysed_predictions()
    with np.errstate(invalid="ignore"):
        posterior = posterior + (result.fitted - posterior.mean(axis=0))
    copies = _copies(result.predictions, posterior)
    variances = batch.error.variance(result.predictions.mean(axis=0))
    definitions = list(_definitions(plan.kinds, observed, batch.values, variances))
    with unwritable_as(path), open(path, "w", encoding="ascii", errors="replace") as file:
        file.writelines(f"{line}\n" for line in _header(numbers, len(posterior), len(slots)))
        for number, slot in enumerate(slots, 1):
            own = definitions[slot]
            quality = _QUALITY[Flag(batch.flags[slot])]
            of_members = copies[:, slot] if quality in (0, 1, 7) else np.full(len(copies), np.nan)
            numbered = np.array([own.value, *of_members, own.quality, quality])
            days, rest = divmod(int(seconds[slot]), 86400)
            lines = [
                f" OBS {number}",
                *map(repr, np.where(np.isfinite(numbered), numbered, MISSING).tolist()),
                f"{number - 1 or -1} {number + 1 if number < len(slots) else -1} -1",
                *("obdef", "loc3d", f"{' '.join(map(repr, own.place[:3]))} {own.place[3]:.0f}"),
                *("kind", numbers[kinds[slot]], *own.particulars),
                *(f"{rest} {days}", repr(own.variance)),
            ]
            file.writelines(f"{line}\n" for line in lines)


def _as_darts(kind: str) -> str:
    return re.sub(r"\W+", "_", kind, flags=re.ASCII).strip("_").upper()[:_LONGEST_KIND] or "UNNAMED"


def _copies(prior: Array, posterior: Array) -> Array:
    """(copies, values): the means, the spreads and each member, with prior and posterior in turn."""
    with np.errstate(invalid="ignore"):
        tables = [np.vstack([x.mean(axis=0), x.std(axis=0, ddof=1), x]) for x in (prior, posterior)]
    return np.stack(tables, axis=1).reshape(-1, prior.shape[1])


def _header(kinds: dict[str, int], members: int, count: int) -> Iterator[object]:
    labels = ["mean", "spread", *(f"member {k:6d}" for k in range(1, members + 1))]
    yield from (" obs_sequence", "obs_type_definitions", len(kinds))
    yield from (f"{number} {kind}" for kind, number in kinds.items())
    yield f"  num_copies: {1 + 2 * len(labels)}  num_qc: 2"
    yield f"  num_obs: {count}  max_num_obs: {count}"
    yield "observation"
    yield from (f"{stage} ensemble {label}" for label in labels for stage in ("prior", "posterior"))
    yield from ("Quality Control", "DART quality control")
    yield f"  first: {1 if count else -1}  last: {count or -1}"


def _definitions(
    kinds: Sequence[Observations], observed: Observed, values: Array, variances: Array
) -> Iterator[_Definition]:
    places = [_places_of(series) for series in kinds]
    for number, sensor, value, variance in zip(
        observed.series, observed.sensors, values.tolist(), variances.tolist(), strict=True
    ):
        series = kinds[number]
        name = series.names[sensor] if series.names else ""
        entry = provenance_of(series).dart_entries.get((name, value))
        if entry is None or entry.location != "loc3d":
            variance = variance if variance > 0 else 1.0
            yield _Definition(value, variance, 0, places[number][sensor].tolist(), ())
            continue
        variance = variance if np.isfinite(value) else entry.variance
        quality = entry.qualities[0] if entry.qualities else 0
        yield _Definition(entry.value, variance, quality, entry.place, entry.particulars)


def _places_of(series: Observations) -> Array:
    """(sensors, 4), as DART has them."""
    places = np.zeros((series.size, 4))
    places[:, 3] = _UNDEFINED_LEVEL
    positions = series.positions
    if positions is None:
        positions = getattr(series.operator, "positions", None)
    if positions is None:
        return places
    places[:, :2] = np.radians(
        np.nan_to_num(np.column_stack([positions[:, 0] % 360, positions[:, 1]]))
    )
    for levels in levels_of(series, positions, 2 if positions.shape[1] > 2 else None):
        code, factor = _code_of(levels.kind, levels.like)
        places[levels.sensors, 2] = factor * np.nan_to_num(levels.values)
        places[levels.sensors, 3] = code
    return places


def _code_of(kind: LevelKind, units: str) -> tuple[int, float]:
    """The code of a vertical coordinate, and what turns the levels into its units."""
    units = units or NAMED_LEVELS.get(kind.column, ("", None))[0]
    for code, known in LEVELS.items():
        factor = 1.0 if units == known.units else factor_between(units, known.units)
        if factor is not None:
            return code, factor
    return _UNDEFINED_LEVEL, 1.0
