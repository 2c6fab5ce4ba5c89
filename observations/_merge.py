"""Several kinds of sensor, each with its own operator and error law, as one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dafilter._core.compound_laws import Mixed
from dafilter._core.operator import Stack
from dafilter._series.observations import Observations, Provenance, provenance_of, with_provenance
from dafilter._support.errors import InputError
from dafilter.observations._records import Records, to_observations


def merge(kinds: Sequence[Observations]) -> Observations:
    """One series from several, each of which has its operator and error law.

    Args:
        kinds: a list of `Observations`, whose times may differ.

    Returns:
        `Observations` with the sensors of each kind in turn.
    """
    operators = [kind.operator for kind in kinds if kind.operator is not None]
    laws = [kind.error for kind in kinds if kind.error is not None]
    if not kinds or not len(operators) == len(laws) == len(kinds):
        raise InputError("Give each series its operator and errors first, with .using(...).")
    clocks = {(kind.clock.unit, kind.clock.calendar) if kind.clock else None for kind in kinds}
    if len(clocks) > 1:
        raise InputError(
            "The series count time differently. Use numbers for all of them, or dates with one "
            "calendar and time_unit."
        )
    sizes = [kind.size for kind in kinds]
    parts = [
        Records.of(kind, first) for kind, first in zip(kinds, np.cumsum([0, *sizes]), strict=False)
    ]
    joined = Records.joined(parts)

    def each_sensor(attribute: str, absent: Any) -> Any:
        given = [getattr(kind, attribute) for kind in kinds]
        if all(values is None for values in given):
            return None
        filled = [[absent] * n if v is None else list(v) for v, n in zip(given, sizes, strict=True)]
        return [value for values in filled for value in values]

    merged = to_observations(
        joined._replace(variances=np.nan_to_num(joined.variances, nan=1.0)),
        each_sensor("names", "") or [""] * sum(sizes),
        with_variances=not np.isnan(joined.variances).all(),
        is_moving=any(provenance_of(kind).is_moving for kind in kinds),
        units=each_sensor("units", ""),
        outlier_threshold=each_sensor("outlier_threshold", np.inf),
        statistic=each_sensor("statistics", "point"),
        time_unit=kinds[0].clock.unit if kinds[0].clock else "days",
    )
    merged.skip_undefined = np.concatenate([kind.skip_undefined for kind in kinds])
    kind_of = np.repeat(np.arange(len(kinds)), sizes)
    if merged.variances is not None:  # NaN leaves a kind without its own variances to its law
        lacking = np.array([kind.variances is None for kind in kinds])[kind_of]
        merged.variances[..., lacking if merged.sensors is None else lacking[merged.sensors]] = (
            np.nan
        )
    if merged.clock is None:
        merged.start = min(kind.start for kind in kinds)
    merged = merged.using(Stack(operators, sizes), Mixed(laws, kind_of))
    parts_of_all = [part for kind in kinds for part in provenance_of(kind).kinds or [kind]]
    cell_spans = provenance_of(merged).cell_spans
    return with_provenance(merged, Provenance(kinds=parts_of_all, cell_spans=cell_spans))
