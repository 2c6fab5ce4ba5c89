"""`dafilter.Corrected`"""

from __future__ import annotations

import copy
import hashlib
import itertools
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any, Self

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.model import ForecastModel, MemberFailure, noise_apart, without_noise
from dafilter._forecasting.correction.correction import Correction, dynamics_of
from dafilter._state.estimation import Estimating
from dafilter._state.wrapper import Wrapper, around
from dafilter._support.arguments import Array, as_floats
from dafilter._support.clock import Clock
from dafilter._support.errors import DafilterWarning, InputError, StorageError, listing
from dafilter._support.netcdf_access import NETCDF_LOCK

Move = Callable[[Array, float, float], Array]


class Corrected(Wrapper):
    """A model, plus a kernel regression for its error that `assimilate` learns from the record.

    The regression may look at the state, the forcing and the season. On a grid it is local, and shared
    between the cells. It keeps bounds and declared sums, and fades away from what it has seen.
    It is used only if it predicts later data better. docs/learning.md has more.

    Args:
        model: any without hidden state.
        learned: an earlier result, or its file. Its correction is then used as it is.
    """

    _correction: Correction | None = None

    def __new__(cls, model: Any = None, *arguments: Any, **keys: Any) -> Any:
        if isinstance(model, Estimating):  # its parameters must stay at the end of the state
            return around(model, cls(model.model, *arguments, **keys))
        return super().__new__(cls, model, *arguments, **keys)

    def __init__(self, model: ForecastModel, learned: Any = None) -> None:
        if not isinstance(model, ForecastModel) or isinstance(model, Corrected):
            raise InputError(f"Corrected needs a model, such as Lorenz63(), not {model!r:.60}.")
        if model.has_hidden_state:
            raise InputError(
                f"{type(model).__name__} keeps hidden state, which a correction could neither see nor "
                "change. Put all that it remembers into its state."
            )
        self.model = model
        self.size = model.size
        self.learned: str | None = None
        if learned is not None:
            self._use(learned if isinstance(learned, Correction) else _stored_in(learned, model))

    def _use(self, correction: Correction) -> None:
        self._correction = correction
        self._drivers = correction.drivers_read()
        # A result records this, and a resume compares it.
        self.learned = hashlib.sha256(correction.stored().encode()).hexdigest()[:16]
        self._given = (), {}

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        unit = self._correction and self._correction.time_unit
        if clock is not None and unit not in (None, clock.unit):
            raise InputError(
                f"The correction was learned with time in {unit}, but this run counts {clock.unit}. "
                "Set that time_unit, or learn another."
            )
        return super()._for_run(clock, start, end)

    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        return self.forecast(as_floats(members, "members"), t0, t1, rng).members

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        quiet, with_noise = noise_apart(self.model)
        try:
            moved = self._through(
                lambda x, a, b: quiet.forecast(x, a, b, rng).members, members, t0, t1
            )
        except MemberFailure as failure:
            failure.forecast = with_noise(failure.forecast.members, t1 - t0, rng)
            raise
        return with_noise(moved, t1 - t0, rng)

    def _without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Array:
        return self._through(
            lambda x, a, b: without_noise(self.model, x, a, b, rng), members, t0, t1
        )

    def _through(self, move: Move, members: Array, t0: float, t1: float) -> Array:
        correction = self._correction
        if t1 == t0:
            return move(members, t0, t1)
        if correction is None:
            raise InputError(
                "Only `assimilate` and `dafilter run` learn a correction. Learn it there, and pass "
                "the result on, as in Corrected(model, learned=run)."
            )
        failure = None
        has_failed = np.zeros(len(members), bool)
        for start, end in itertools.pairwise(correction.edges(t0, t1)):
            before = members[:, : self.size]
            driven = correction.driven(self.model, (start + end) / 2, len(before), self._drivers)
            share = (end - start) / (1 + correction.is_split)
            if correction.is_split:
                before = correction.added(before, correction.rates(before, driven), share)
            try:
                members = move(before.copy(), start, end)
            except MemberFailure as error:  # the others must still get to the end
                failure = failure or error
                members = error.forecast.members
                has_failed |= np.isnan(members).all(axis=1)
                members[has_failed] = np.nan_to_num(members[has_failed], nan=1.0)
                members[has_failed, : self.size] = before[has_failed]
            seen = members[:, : self.size] if correction.is_split else before
            members = correction.added(members, correction.rates(seen, driven), share)
        if members.shape[1] > self.size and not correction.corrects_outputs:
            members = move(np.ascontiguousarray(members[:, : self.size]), t1, t1)
        if failure is not None:
            members[has_failed] = np.nan
            failure.forecast = Ensemble(members)
            raise failure
        return members


def _of_the_model(name: str) -> Any:
    def assign(corrected: Corrected, value: Any) -> None:
        corrected.model = copy.copy(corrected.model)  # the user may hold the plain one too
        setattr(corrected.model, name, value)

    return property(lambda corrected: getattr(corrected.model, name), assign)


# All that describes the state, its noise and its step is the model's own.
for _name in (*ForecastModel.__annotations__, "noise", "continuous_noise", "noise_length", "dt"):
    if not _name.startswith("_"):
        setattr(Corrected, _name, _of_the_model(_name))


def _stored_in(result: Any, model: ForecastModel) -> Correction:
    name = "The result"
    if isinstance(result, str | PathLike):
        import netCDF4

        name = str(result)
        try:
            with NETCDF_LOCK, netCDF4.Dataset(result) as file:
                text = getattr(file, "correction", None)
        except OSError as error:
            raise StorageError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    else:
        text = getattr(result, "attrs", {}).get("correction")
        if text is None and getattr(getattr(result, "correction", None), "ndim", 1) == 0:
            text = result.correction.item()  # of one among many series
    if not text:
        raise InputError(
            f"{name} holds no correction: none was learned, or it did not help, or it is of many "
            "series. Give one run that has one, or use the plain model."
        )
    correction = Correction.restored(text, model)
    warn_of_other_model(correction, model)
    return correction


def warn_of_other_model(correction: Correction, model: ForecastModel) -> None:
    """If the model is no longer the one that the correction was learned for."""
    now = dynamics_of(model)
    if changed := [key for key, x in correction.settings.items() if now.get(key, x) != x]:
        warnings.warn(
            f"The correction is for the error of a model with another {listing(changed)}, and may "
            "harm this one. Learn another, unless you mean this.",
            DafilterWarning,
            stacklevel=5,
        )


def corrected_in(whole: ForecastModel) -> Corrected | None:
    model = whole.model if isinstance(whole, Estimating) else whole
    return model if isinstance(model, Corrected) else None


def correction_of(whole: ForecastModel) -> Correction | None:
    corrected = corrected_in(whole)
    return None if corrected is None else corrected._correction


def with_correction(whole: ForecastModel, correction: Correction | None) -> ForecastModel:
    """With this correction in place of any other; or with None, the plain model."""
    if isinstance(whole, Estimating):
        return around(whole, with_correction(whole.model, correction))
    plain = whole.model if isinstance(whole, Corrected) else whole
    return plain if correction is None else Corrected(plain, correction)
