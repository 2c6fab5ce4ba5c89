"""Refuse a file whose content cannot be held, before it is unpacked. A small file may declare much."""

import math
from collections.abc import Sequence

import numpy as np

from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError
from dafilter.observations._records import MOST_VALUES

# The bytes that reading takes at its peak, as measured.
FOR_AN_INDEX = 16
FOR_A_NUMBER = 40  # while it is unpacked and masked
_FOR_A_VALUE = 100  # with its time, its sensor and its error
_FOR_A_CHUNK = 4000
_FOR_A_SENSOR = 250
_FOR_A_CHARACTER = 6
_FOR_A_LINE = 100
_FOR_A_CELL = 50
_PIECE = 10**7  # characters that are counted at once
_CHOOSE = "Choose a part with `select`, `start` and `end`"


def require_size(count: int, name: object, bytes_each: float = _FOR_A_VALUE) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f"There are {count:,} values in {name}, and the limit is {MOST_VALUES:,}. {_CHOOSE}."
        )
    require_memory(count * bytes_each, f"Reading the {count:,} values of {name}", _CHOOSE)


def require_room_for_sensors(count: int, name: object) -> None:
    require_size(count, name, _FOR_A_SENSOR)


def require_room_for_chunks(shape: Sequence[int], chunk: Sequence[int] | None, name: str) -> None:
    """HDF5 keeps an account of every chunk that one read touches, even if it was never written."""
    if chunk is not None and len(chunk) == len(shape):
        count = math.prod(math.ceil(size / own) for size, own in zip(shape, chunk, strict=True))
        require_memory(count * _FOR_A_CHUNK, f"Reading the {count:,} chunks of {name}", _CHOOSE)


def require_room_for_text(raw: bytes) -> None:
    """Each line and each cell becomes an object, which is far larger than its characters."""
    if len(raw) < _PIECE / 10:
        return
    lines = max(raw.count(b"\n"), raw.count(b"\r"))
    cells = max(_runs_of_spaces(raw), *(raw.count(mark) for mark in b",;\t|")) + lines
    require_memory(
        _FOR_A_CHARACTER * len(raw) + _FOR_A_LINE * lines + _FOR_A_CELL * cells,
        f"Reading {len(raw) / 1e6:,.0f} MB of text in {lines:,} lines",
        "Convert it to Parquet or netCDF, or split the period",
    )


def _runs_of_spaces(raw: bytes) -> int:
    characters = np.frombuffer(raw, np.uint8)
    count = 0
    for first in range(0, len(raw), _PIECE):
        is_space = characters[first : first + _PIECE] == ord(" ")
        count += int(np.count_nonzero(is_space[1:] > is_space[:-1]))
    return count
