"""Say when a model leaves a part of its forcing unread."""

import warnings
from collections.abc import Set

from dafilter._core.forcing import Forcing, rows_passed_over
from dafilter._core.model import ForecastModel, forcing_read_by
from dafilter._state.wrapper import inner_model
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import DafilterWarning, listing


def warn_of_unread_forcing(whole: ForecastModel, read_by_sensors: Set[str] = frozenset()) -> None:
    """Call it after the first forecast."""
    model = inner_model(whole)
    if not isinstance(model.forcing, Forcing):
        return
    unread = sorted(model.forcing.series.keys() - forcing_read_by(model) - read_by_sensors)
    if unread:
        known = f" Its parameters are {listing(model.parameters)}." if model.parameters else ""
        warnings.warn(
            f"{type(model).__name__} did not read the forcing {listing(unread)} in its first forecast. "
            f"Give it the name that the model uses, or leave it out of `columns`.{known}",
            DafilterWarning,
            stacklevel=2,
        )


def warn_of_rows_passed_over(
    whole: ForecastModel, t0: float, t1: float, clock: Clock | None
) -> bool:
    """Call it after a forecast between these times. Returns whether it has warned."""
    model = inner_model(whole)
    missed = rows_passed_over(model.forcing, t0, t1)
    if not missed:
        return False
    name, time = min(missed.items(), key=lambda item: item[1])
    warnings.warn(
        f"{type(model).__name__} reads the forcing {name} less often than it changes, so the row at "
        f"{show_time(time, clock)} had no effect. Shorten the model's step, or average the forcing "
        "over each step.",
        DafilterWarning,
        stacklevel=2,
    )
    return True
