"""DART's ASCII obs_seq files."""

import re
import warnings
from typing import Any

import numpy as np

from dafilter._core.operator import ObservationOperator
from dafilter._core.space import Space
from dafilter._support.arguments import Array, Indices, first_true
from dafilter._support.clock import MICROSECONDS
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.observations._readers.options import Options, as_list, position_of
from dafilter.observations._readers.table import Content
from dafilter.observations._records import Records

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "us")
_RING_KIND = "RAW_STATE_VARIABLE"
_WORST_QUALITY = 3


class DartOperator(ObservationOperator):
    """Reads the `elements`, or where one is −1, interpolates on the ring at its `location`."""

    is_linear = True

    def __init__(self, elements: Indices, locations: Array) -> None:
        self.elements, self.locations = elements, locations

    def __call__(self, members: Array) -> Array:
        size = members.shape[1]
        if self.elements.max() >= size:
            raise InputError(
                f"The file observes element {self.elements.max() + 1}, but the state has {size}."
            )
        where = np.where(self.elements < 0, self.locations * size, self.elements)
        below, share = where.astype(np.intp), where % 1
        return np.asarray(
            (1 - share) * members[:, below % size] + share * members[:, (below + 1) % size]
        )

    def locate(self, space: Space) -> Array | None:
        if space.period is None and (self.elements < 0).any():
            return None
        on_ring = self.locations[:, None] * (0 if space.period is None else space.period)
        return np.where(self.elements[:, None] < 0, on_ring, space.positions[self.elements])


def from_dart(text: str, options: Options) -> Content:
    """`value` chooses a copy, and `columns` the kinds. A sensor is one kind at one place."""
    head, *chunks = re.split(r"^\s*OBS\s*(?=\d+\s*$)", text, flags=re.MULTILINE)
    kinds, copies, qualities, expected = _header(head)
    if len(chunks) != expected or not chunks:
        raise InputError(
            f"The file announces {expected} observations but has {len(chunks)}. Is it cut?"
        )
    if options.value:
        copy = position_of(options.value, copies, "copy")
    else:
        copy = next((i for i, label in enumerate(copies) if "observation" in label.lower()), -1)
        if copy < 0:
            raise InputError(f"No copy is labelled as the observation. Set `value` from: {copies}.")
    rows = [_record(chunk.split(), copy, len(copies), qualities) for chunk in chunks]

    def kind_name(kind: int) -> str:
        return f"element {-kind}" if kind < 0 else kinds.get(kind, f"kind {kind}")

    if options.columns:
        present = sorted({kind_name(row[0][0]) for row in rows})
        kept = {present[position_of(name, present, "kind")] for name in as_list(options.columns)}
        rows = [row for row in rows if kind_name(row[0][0]) in kept]
    sensors = {key: number for number, key in enumerate(dict.fromkeys(row[0] for row in rows))}
    seconds, values, variances, quality = np.array([row[1:] for row in rows]).T
    values = np.where(values == _MISSING, np.nan, values)
    if (quality > _WORST_QUALITY).any() and not options.value:
        message = f"{(quality > _WORST_QUALITY).sum()} observation(s) have a quality value above "
        warnings.warn(f"{message}{_WORST_QUALITY} and are left out.", DafilterWarning, stacklevel=2)
        values = np.where(quality > _WORST_QUALITY, np.inf, values)
    if (row := first_true(np.isfinite(values) & ~(variances > 0))) is not None:
        raise InputError(
            f"Observation {row + 1} has the variance {variances[row]:g}. Give one above 0."
        )

    places = np.array([place for _, place in sensors])
    labels: dict[str, Any] = {"positions": places}
    times: Any = seconds * 1e6 / MICROSECONDS[options.time_unit]
    if places.shape[1] > 1:
        times = _EPOCH + seconds.astype("timedelta64[s]")
        places[:, :2] = np.degrees(places[:, :2])
        labels["positions"] = places[:, :2]
    elif all(kind < 0 or kind_name(kind) == _RING_KIND for kind, _ in sensors):
        elements = np.array([-kind - 1 if kind < 0 else -1 for kind, _ in sensors])
        labels["operator"] = DartOperator(elements, places[:, 0])
    names = [
        kind_name(kind) + ("" if kind < 0 else " at " + " ".join(f"{x:g}" for x in place[:3]))
        for (kind, _), place in zip(sensors, places, strict=True)
    ]
    return (
        Records(times, np.array([sensors[row[0]] for row in rows]), values, variances),
        names,
        labels,
    )


def _header(head: str) -> tuple[dict[int, str], list[str], int, int]:
    """The kinds' names, the copies' labels, and the numbers of quality values and records."""
    found = re.search(
        r"num_copies:\s*(\d+)\s*num_qc:\s*(\d+)\s*num_obs:\s*(\d+)\s*max_num_obs:\s*\d+[^\n]*\n",
        head,
    )
    if not found:
        raise InputError(
            "The obs_seq header lacks its counts. Write the file in DART's ASCII form."
        )
    pairs = re.findall(r"^\s*(\d+)[ \t]+(\w+)\s*$", head[: found.start()], flags=re.MULTILINE)
    copies = [line.strip() for line in head[found.end() :].splitlines()[: int(found[1])]]
    return {int(number): name for number, name in pairs}, copies, int(found[2]), int(found[3])


def _record(words: list[str], copy: int, copies: int, qualities: int) -> tuple[Any, ...]:
    """((kind, place), seconds, value, variance, the source's quality value)"""
    try:
        at, kind = words.index("obdef"), words.index("kind")
        if at != 1 + copies + qualities + 3 or words[at + 1] not in ("loc1d", "loc3d"):
            raise ValueError
        place = tuple(_number(word) for word in words[at + 2 : kind])
        if len(place) != (1 if words[at + 1] == "loc1d" else 4) or len(words) < kind + 5:
            raise ValueError
        seconds = int(words[-3]) + 86400 * int(words[-2])
        quality = _number(words[1 + copies]) if qualities else 0.0
        return (
            (int(words[kind + 1]), place),
            seconds,
            _number(words[1 + copy]),
            _number(words[-1]),
            quality,
        )
    except (ValueError, IndexError):
        raise InputError(
            f"OBS {words[0]} is not a whole obs_seq record. Restore the file."
        ) from None


def _number(word: str) -> float:
    return float(word.upper().replace("D", "E"))
