"""Fill values: those that a user declares, and the customary ones that nobody did."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import DafilterWarning, listing
from dafilter.observations._readers.options import Lookup, Options, as_list

# With more than seven digits, single precision would round them to a power of ten.
_NINES = [
    float("9" * whole + "." + "9" * tail)
    for whole in range(2, 8)
    for tail in range(min(4, 8 - whole))
]
_OTHERS = [-888888, -8888, -7777, -6999, -32768, -32767, 32767, 65535, -2147483647, -2147483648]
_CUSTOMARY = np.array([*_NINES, *np.negative(_NINES), *_OTHERS], np.float32)
# Codes that often stand beside those, for other causes of a gap: 998, 9990, −888 and the like.
_BESIDE_NINES = [10**digits - less for digits in range(2, 8) for less in range(2, 11)]
_REPEATED = [int(str(digit) * count) for digit in range(5, 9) for count in range(2, 8)]
_FRACTIONS = [round(nines - less / 10, 1) for nines in (99.9, 999.9, 9999.9) for less in (1, 2)]
_UNSIGNED = [*_BESIDE_NINES, *_REPEATED, *_FRACTIONS, 888.8, 8888.8, 777.7, 7777.7, 32766, 65534]
_COMPANIONS = np.setdiff1d(np.array([*_UNSIGNED, *np.negative(_UNSIGNED)], np.float32), _CUSTOMARY)
_MOST_CODES = 4  # distinct numbers beside the customary ones that may be codes too
_ENOUGH = 5  # values, for a sensor to be judged apart from the rest of its column
_FLAGGED_ANYWAY = 1e30


class Fills:
    """For the columns, sensors or variables of one file, which have these `names`."""

    def __init__(self, options: Options, names: Sequence[object]) -> None:
        lookup = Lookup(names, "name in `missing`:")
        self._for_all, self._own = options.missing, {}
        if isinstance(options.missing, Mapping):
            own = options.missing.items()
            self._for_all, self._own = None, {str(names[lookup[k]]): v for k, v in own}
        self._dropped: dict[str, Array] = {}
        self._doubted: dict[str, Array] = {}
        self._undeclared: dict[str, Array] = {}

    def declared(self, name: object) -> list[float | str] | None:
        fills = self._own.get(str(name), self._for_all)
        return None if fills is None else as_list(fills)

    def words(self, *names: object) -> list[str]:
        return [x for name in names for x in self.declared(name) or () if isinstance(x, str)]

    def without_declared(self, values: Array, name: object) -> Array:
        """They become NaN."""
        for fill in self.declared(name) or ():
            if not isinstance(fill, str) or re.fullmatch(r"-?\d+(\.\d+)?", fill):
                values = np.where(
                    np.isclose(values, float(fill), rtol=1e-7, atol=0), np.nan, values
                )
        return values

    def cleaned(self, values: Array, name: object) -> Array:
        """Customary fill values far from the other data become infinite, and so are flagged."""
        if self.declared(name) is not None:
            values = self.without_declared(values, name)
            self._doubt_undeclared(values, name)
            return values
        return self._judged(values, values, str(name))

    def cleaned_by_sensor(
        self, values: Array, name: str, sensors: Indices, names: list[str]
    ) -> Array:
        """For a column that holds the values of several sensors, which may measure anything."""
        result, is_open = self.without_declared(values, name).copy(), np.ones(len(names), bool)
        for sensor in (k for k, label in enumerate(names) if label in self._own):
            own, is_open[sensor] = sensors == sensor, False
            result[own] = self.without_declared(result[own], names[sensor])
        if self.declared(name) is not None:
            self._doubt_undeclared(result, name)
            return result
        rows = np.flatnonzero(is_open[sensors])
        column = result[rows]
        # Sensors with few values are judged together, against the whole column.
        is_apart = np.bincount(sensors[~np.isnan(result)], minlength=len(names)) >= _ENOUGH
        groups = np.where(is_apart[sensors], sensors + 1, 0)[rows]
        order = np.argsort(groups, kind="stable")
        starts = np.searchsorted(groups[order], np.arange(len(names) + 2))
        for group in np.unique(groups[_stands_out(column, groups)]):
            own = rows[order[starts[group] : starts[group + 1]]]
            if group:
                result[own] = self._judged(result[own], result[own], names[group - 1])
            else:
                result[own] = self._judged(result[own], column, name)
        return result

    def _judged(self, values: Array, among: Array, name: str) -> Array:
        """With the fill values infinite. They are told from the data `among` which they stand."""
        fills, doubtful = _codes_in(among)
        for notes, codes in (self._dropped, fills), (self._doubted, doubtful):
            found = values[np.isin(values, codes)]
            if len(found):
                notes[name] = found
        return np.where(np.isin(values, fills), -np.inf, values) if len(fills) else values

    def _doubt_undeclared(self, values: Array, name: object) -> None:
        """A user who has declared one code may not know of another. Those below 0 are plainest."""
        if self.declared(name):
            fills = _codes_in(values)[0]
            found = values[np.isin(values, fills[fills < 0])]
            if len(found):
                self._undeclared[str(name)] = found

    def announce(self) -> None:
        """One warning for all that were left out, and one for all that were only doubted."""
        for name, found in self._undeclared.items():
            codes = listing(f"{code:.10g}" for code in np.unique(found))
            warnings.warn(
                f"{name} holds {codes} {len(found):,} time(s). That looks like a fill value, but is "
                "kept, since `missing` lists only others. Add it there to leave it out.",
                DafilterWarning,
                stacklevel=2,
            )
        outcomes = (
            (self._dropped, "is taken for a fill value and left out", "to confirm", "to keep it"),
            (self._doubted, "may be a fill value, but is kept", "to leave it out", "to confirm"),
        )
        for notes, outcome, if_declared, if_not in outcomes:
            if not notes:
                continue
            fills = {name: listing(f"{x:.10g}" for x in np.unique(notes[name])) for name in notes}
            counts = (f"{name} holds {fills[name]} {len(notes[name]):,} time(s)" for name in notes)
            name = next(iter(notes))
            warnings.warn(
                f"{listing(counts, 12)}. That {outcome}. "
                f'Set missing = {{ "{name}" = [{fills[name]}] }} '
                f"{if_declared}, or an empty list {if_not}.",
                DafilterWarning,
                stacklevel=2,
            )


def _is_among(values: Array, codes: NDArray[Any]) -> Mask:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), codes)


def _is_customary(values: Array) -> Mask:
    """Of huge numbers, only those next to a power of ten are."""
    is_customary = _is_among(values, _CUSTOMARY)
    is_huge = (abs(values) >= 1e15) & (abs(values) < _FLAGGED_ANYWAY)
    is_customary[is_huge] = abs(np.log10(abs(values[is_huge])) % 1 - 0.5) > 0.499
    return is_customary


def _stands_out(values: Array, groups: Indices | int) -> Mask:
    """A quick first look: what is like a code, and below 0 or above the rest of its group."""
    sizes = abs(values)
    is_like_a_code = sizes >= abs(_COMPANIONS).min()
    large = values[is_like_a_code]
    is_like_a_code[is_like_a_code] = _is_customary(large) | _is_among(large, _COMPANIONS)
    if not is_like_a_code.any():
        return is_like_a_code
    is_data = ~is_like_a_code & (sizes < _FLAGGED_ANYWAY)
    largest = np.zeros(np.max(groups) + 1)
    np.maximum.at(largest, np.broadcast_to(groups, values.shape)[is_data], sizes[is_data])
    return np.asarray(is_like_a_code & ((values < 0) | (sizes > largest[groups])))


def _codes_in(values: Array) -> tuple[Array, Array]:
    """The numbers that are taken for fill values, and those that only may be."""
    if not _stands_out(values, 0).any():
        return np.zeros(0), np.zeros(0)
    known = values[abs(values) < _FLAGGED_ANYWAY]
    distinct = np.unique(known)
    is_customary = _is_customary(distinct)
    codes = distinct[is_customary]
    data = distinct[~is_customary]
    companions = _companions_in(data)
    data = data[~np.isin(data, companions)]
    is_far = _is_far(codes, data)
    if len(known) == 1:  # with nothing to compare it to, a lone 99 is a measurement
        is_far &= (codes < 0) | (codes >= 100)
    largest = abs(data).max(initial=0)
    is_odd = (abs(codes) > 1.25 * largest) | _is_hidden(codes, data)
    fills = codes[is_far]
    # A storm of 96 mm is no code merely because the gaps are −999.
    has_kin = np.isin(_family(companions), _family(fills))
    is_doubtful = ~has_kin & ((companions <= -100) | ((companions >= 100) & is_far.any()))
    return np.r_[fills, companions[has_kin]], np.r_[
        codes[is_odd & ~is_far], companions[is_doubtful]
    ]


def _family(codes: Array) -> Array:
    """The codes of one file have one sign, and either two digits or more."""
    return np.asarray(np.sign(codes) * np.where(abs(codes) < 100, 1, 2))


def _is_far(codes: Array, data: Array) -> Mask:
    # Below 100, a code is a likely enough measurement, and needs more proof.
    factor = np.where((codes > 0) & (codes < 100), 3, 2)
    has_other_sign = (codes < 0) & (data.min(initial=0) >= 0)
    return np.asarray((abs(codes) > factor * abs(data).max(initial=0)) | has_other_sign)


def _companions_in(distinct: Array) -> Array:
    """The few numbers that look like further codes, and lie far from all that do not."""
    is_like_a_code = _is_among(distinct, _COMPANIONS)
    data = distinct[~is_like_a_code]
    if not data.any():  # a pressure may well be 997, 998 and 999, and nothing else
        return np.zeros(0)
    candidates = distinct[is_like_a_code]
    companions = candidates[_is_far(candidates, data)]
    return companions if len(companions) <= 2 * _MOST_CODES else np.zeros(0)


def _is_hidden(codes: Array, data: Array) -> Mask:
    """Whether a code below 0 would be far from the data, but for a few numbers that are as far."""
    sizes = np.sort(abs(data))
    if len(sizes) < _ENOUGH:
        return np.zeros(len(codes), bool)
    largest_usual = sizes[-1 - min(_MOST_CODES, len(sizes) // 3)]
    return np.asarray(codes < -5 * largest_usual)
