"""Fill values: those that a user declares, and the customary ones that nobody did."""

import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from dafilter._support.arguments import Array, Indices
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
            return self.without_declared(values, name)
        return self._judged(values, np.zeros(1, np.intp), [str(name)])

    def cleaned_by_sensor(
        self, values: Array, name: str, sensors: Indices, names: list[str]
    ) -> Array:
        """For a column that holds the values of several sensors, which may measure anything."""
        result, is_open = self.without_declared(values, name).copy(), np.ones(len(names), bool)
        for sensor in (k for k, label in enumerate(names) if label in self._own):
            own, is_open[sensor] = sensors == sensor, False
            result[own] = self.without_declared(result[own], names[sensor])
        if self.declared(name) is None:
            rows = is_open[sensors]
            is_apart = np.bincount(sensors[~np.isnan(result)], minlength=len(names)) >= _ENOUGH
            groups = np.where(is_apart[sensors], sensors + 1, 0)[rows]
            result[rows] = self._judged(result[rows], groups, [name, *names])
        return result

    def _judged(self, values: Array, groups: Indices, names: list[str]) -> Array:
        sizes = abs(values)
        is_known = sizes < _FLAGGED_ANYWAY
        with np.errstate(over="ignore"):
            suspects = is_known & (np.isin(values.astype(np.float32), _CUSTOMARY) | (sizes >= 1e15))
        if not suspects.any():
            return values
        # Of huge numbers, only those next to a power of ten.
        suspects &= (sizes < 1e15) | (abs(np.log10(sizes + 1) % 1 - 0.5) > 0.499)
        groups, others = np.broadcast_to(groups, values.shape), is_known & ~suspects
        largest, lowest = np.zeros(len(names)), np.full(len(names), np.inf)
        np.maximum.at(largest, groups[others], sizes[others])
        np.minimum.at(lowest, groups[others], values[others])
        if len(names) > 1:  # the first group has the sensors with few values
            largest[0], lowest[0] = largest.max(), lowest.min()
        found, group = values[suspects], groups[suspects]
        is_small = (found > 0) & (
            found < 100
        )  # a likely enough measurement, so it needs more proof
        is_far = abs(found) > np.where(is_small, 3, 2) * largest[group]
        is_far &= ~is_small | (np.count_nonzero(is_known) > 1)
        is_far |= (found < 0) & (lowest[group] >= 0)
        is_odd = ~is_far & (abs(found) > 1.25 * largest[group])
        for notes, chosen in ((self._dropped, is_far), (self._doubted, is_odd)):
            for k in np.unique(group[chosen]):
                notes[names[k]] = found[chosen & (group == k)]
        result = values.copy()
        result[suspects] = np.where(is_far, -np.inf, found)
        return result

    def announce(self) -> None:
        """One warning for all that were left out, and one for all that were only doubted."""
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
