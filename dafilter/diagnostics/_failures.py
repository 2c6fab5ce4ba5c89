"""Verdicts on members that the model could not carry, and on the work of finding that out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dafilter._support.arguments import first_true
from dafilter.diagnostics._series import show
from dafilter.diagnostics._verdict import Verdict

_MANY_MEMBERS = 0.1  # the share of them, as a mean over the cycles
_MANY_CYCLES = 0.25  # the share of them
_FEWEST_CYCLES = 10  # fewer are no stream, however short the run
_KEEP_INSIDE = (
    "Give the model bounds or log_transform for what must stay in a range, or shorten its dt. "
    "Set take_back = false to see the failure."
)


def failed_members(result: xr.Dataset) -> Iterator[Verdict]:
    """At most one verdict."""
    if "replaced" not in result:
        return
    members = result.attrs["members"]
    replaced = np.nan_to_num(result.replaced.values)
    if "taken_back" not in result:
        if replaced.mean() > _MANY_MEMBERS * members:
            finding = _biased(replaced.mean() / members)
            yield Verdict("many-replaced", finding, "Run without replace_failed to see why.")
        return

    failed = replaced + np.nan_to_num(result.taken_back.values)
    has_trials = result.trial_forecasts.values > 0
    often = max(_FEWEST_CYCLES, _MANY_CYCLES * len(failed))
    restart = first_true(2 * replaced > members)
    if failed.mean() > _MANY_MEMBERS * members:
        yield Verdict("many-replaced", _biased(failed.mean() / members), _KEEP_INSIDE)
    elif np.count_nonzero(failed) > often:
        finding = f"The model could not carry some members in {np.count_nonzero(failed)} cycles"
        yield Verdict("many-replaced", finding, _KEEP_INSIDE)
    elif restart is not None:
        finding = (
            f"At time {show(result.time[restart])} most members were replaced, so much of what "
            "the observations had told was lost"
        )
        yield Verdict("many-replaced", finding, _KEEP_INSIDE)
    elif has_trials.sum() > often:
        finding = (
            f"In {has_trials.sum()} cycles the model was run again, to judge members that had gone "
            "far beyond all earlier ones"
        )
        yield Verdict("many-reruns", finding, "If that growth is real, set take_back = false.")


def _biased(share: float) -> str:
    return f"{share:.0%} of the members fail in a forecast, so the rest may be a biased sample"
