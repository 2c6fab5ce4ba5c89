"""Checks that turn what users pass into the arrays and numbers that the numerics expect."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._support.errors import InputError, unknown

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = int | np.random.Generator | None

_FLOAT64 = np.dtype(np.float64)


def as_floats(value: ArrayLike, name: str) -> Array:
    """A float64 array, with masked entries as NaN. It may share memory with `value`."""
    if type(value) is np.ndarray and value.dtype == _FLOAT64:
        return value
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        if np.ma.isMaskedArray(value):
            return np.asarray(np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan))
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be real numbers in rows of equal length, not {value!r:.60}."
        ) from None


def as_finite(value: ArrayLike, name: str) -> Array:
    array = as_floats(value, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def as_vector(value: ArrayLike, name: str, size: int | None = None) -> Array:
    """A finite vector of its own; a scalar is repeated `size` times."""
    array = as_finite(value, name)
    if array.ndim == 0:
        return np.full(size or 1, float(array))
    if array.ndim != 1 or not len(array) or size not in (None, len(array)):
        wanted = f"{size} numbers" if size else "numbers"
        raise InputError(f"{name} has shape {array.shape}. Give a number or a list of {wanted}.")
    return array.copy()


def as_number(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and abs(value) < 1e308 and value > above and least <= value <= most):
        limits = {"above": above, "at least": least, "at most": most}
        wanted = " and ".join(f"{word} {x:g}" for word, x in limits.items() if math.isfinite(x))
        raise InputError(f"{name} must be a finite number{wanted and ' '}{wanted}, not {value!r}.")
    return float(value)


def as_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} = {value} is beyond any use. Give at most {most:,.0f}.")
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return value


def as_generator(seed: Seed) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(as_count(seed, "seed", least=0))


def first_true(mask: ArrayLike) -> int | None:
    """Where a check first fails, for a message that names the place."""
    found = np.flatnonzero(mask)
    return int(found[0]) if len(found) else None


def require_rising(times: Array) -> None:
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity. Give every observation its time.")
    if (row := first_true(np.diff(times) <= 0)) is not None:
        raise InputError(
            f"times must rise, but row {row + 1} is not later than row {row}. "
            "Sort the rows, and put the observations of one time in one row."
        )
