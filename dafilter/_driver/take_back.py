"""Mend the start of a forecast that has failed, if the filter's increments are to blame.

Outcomes decide. A member has failed if the model cannot carry it. The increments are to blame if the
model carries the members without the last of them, or else without any: the open loop.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dafilter._core.model import STEP_SLACK
from dafilter._driver.forecaster import LARGE_ENSEMBLE
from dafilter._forecasting.trials import Trials, finite_rows
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Indices, Mask

# The figures are geometric means of the RMSE, on five chaotic flows that throw members off.
#
# A member is run on to see if it has escaped, once it is so many times the largest value that its
# field has had. A false alarm costs only time. The ETKF has 0.48 at 2, 0.61 at 4, 0.80 at 10 and
# 0.88 with no such test. But at 2, an ordinary epidemic would raise the alarm in every cycle.
FAR = 3.0
# So many times that value is a failure even if it never overflows, since the Kalman update then
# loses the other members' digits. No flow needs it, and a flood must stay well below it.
_ABSURD = 1e6
# The forecasts that a suspect is run on for, and the halvings of an increment before all of it goes.
# From 2 to 8, the errors differ by under 6%.
_ROUNDS = 4


class Reference(NamedTuple):
    """Members that lack some increments. They are forecast on from `time` only when needed."""

    time: float
    members: Array  # NaN for one that has failed on the way

    @classmethod
    def of(cls, time: float, members: Array, is_donated: bool) -> Reference:
        """Large ensembles are kept in single precision, so that a checkpoint's and ours make one."""
        if members.nbytes > LARGE_ENSEMBLE:
            with np.errstate(over="ignore"):
                return cls(time, members.astype(np.float32))
        return cls(time, members.copy() if is_donated else members)


class History(NamedTuple):
    """What a run keeps in order to judge a failure. It is replaced, never changed."""

    shown: Array  # the largest magnitude of each field, in the prior and in all forecasts
    longest: float  # of the segments that the model has been run for
    open_loop: Reference  # without any increment
    unanalysed: Reference | None = None  # without the last increment, once there has been one

    @classmethod
    def starting(cls, time: float, members: Array, shown: Array) -> History:
        if members.nbytes > LARGE_ENSEMBLE:
            members = members[:2]
        return cls(shown, 0.0, Reference(time, members.copy()))

    @classmethod
    def restored(cls, state: Tree) -> History | None:
        if not state.get("take_back"):
            return None
        shown, longest, open_loop, unanalysed = state["take_back"]
        return cls(shown, longest, Reference(*open_loop), unanalysed and Reference(*unanalysed))


class Mended(NamedTuple):
    """A start from which the model carries every member, and which of them differ from before."""

    members: Array
    is_taken_back: Mask
    is_replaced: Mask


class _Donors(NamedTuple):
    """Members that may be copied, each with its chance of that."""

    members: Array
    chances: Array

    @classmethod
    def among(cls, members: Array, weights: Array, is_sound: Mask) -> _Donors:
        chances = np.where(is_sound, weights + np.finfo(float).tiny, 0.0)
        return cls(members, chances / chances.sum())


def _is_most(marks: Mask) -> bool:
    return bool(2 * marks.sum() > len(marks))


class Inquiry:
    """Into one forecast that has failed, or has gone far beyond all that the model has shown.

    Args:
        trials: runs the model.
        history: with an increment in it.
        fields: the field of each component.
        times: the forecast's start, and its stops so far.
        noise: the model's random stream as it was at that start.
        rng: for all other draws.

    Attributes:
        history: with its references forecast as far as the inquiry has needed them.
    """

    def __init__(
        self,
        layout: Layout,
        trials: Trials,
        history: History,
        fields: Indices,
        times: Sequence[float],
        noise: np.random.Generator,
        rng: np.random.Generator,
    ) -> None:
        self.history = history
        self._layout = layout
        self._trials = trials
        self._times = times
        self._noise = noise
        self._rng = rng
        self._scales = np.where(history.shown > 0, history.shown, np.inf)[fields]

    def mended(self, start: Array, weights: Array, forecast: Array | None) -> Mended | None:
        """None if no member has failed, or if the model is to blame.

        `forecast` is what became of the members at `start`, or None if the model raised.
        """
        if forecast is not None and not self._has_failed(start, forecast).any():
            return None
        has_failed = self._fails(start)  # a failure that does not recur was no fault of the members
        if not has_failed.any():
            return None
        fails_anyway = self._fails(self._unanalysed)
        if fails_anyway.any() and self._open_loop is None:
            return None
        for needs_donor, donors in self._remedies(start, weights, has_failed, fails_anyway):
            mended = self._by_rounds(start, has_failed, needs_donor, donors)
            if mended is not None:
                return mended
        return None

    def _remedies(
        self, start: Array, weights: Array, has_failed: Mask, fails_anyway: Mask
    ) -> Iterator[tuple[Mask, _Donors]]:
        """Which members are to be replaced if they fail, and by what. Any others are taken back.

        Each remedy gives up more of what the observations have told than the one before.
        """
        everyone = np.ones(len(start), bool)
        if not _is_most(has_failed):
            yield everyone, _Donors.among(start, weights, ~has_failed)
        if not _is_most(fails_anyway):
            yield fails_anyway, _Donors.among(self._unanalysed, weights, ~fails_anyway)
        if fails_anyway.any() and self._open_loop is not None:
            yield everyone, self._open_loop

    def _by_rounds(
        self, start: Array, is_failing: Mask, needs_donor: Mask, donors: _Donors
    ) -> Mended | None:
        """A member that still fails gets another donor, or keeps half as much of its increment."""
        members = start.copy()
        is_changed = np.zeros(len(start), bool)
        for share in [*0.5 ** np.arange(1, _ROUNDS + 1), 0.0]:
            for row in np.flatnonzero(is_failing):
                if needs_donor[row]:
                    members[row] = self._near_copy(donors, share)
                else:
                    members[row] = self._between(self._unanalysed[row], start[row], share)
            is_changed |= is_failing
            is_failing = self._fails(members)
            if not is_failing.any():
                return Mended(members, is_changed & ~needs_donor, is_changed & needs_donor)
        return None

    def _near_copy(self, donors: _Donors, most: float) -> Array:
        """A donor, moved at `most` this share of the way to another.

        An exact copy would be a member lost for good, since a square-root filter never parts twins.
        """
        first = self._rng.choice(len(donors.members), p=donors.chances)
        others = np.flatnonzero(donors.chances)
        others = others[others != first]
        if not len(others):
            return donors.members[first]
        second = self._rng.choice(others)
        share = most * self._rng.random()
        return self._between(donors.members[first], donors.members[second], share)

    def _between(self, first: Array, second: Array, share: float) -> Array:
        """So far along the way from the first member to the second. Bounds and sums still hold."""
        circle = self._layout.circle
        if circle is None:
            return first + share * (second - first)
        offset = circle.near(second[None], first) - first
        return np.asarray(circle.wrapped(first + share * offset)[0])

    # Which members fail

    def _fails(self, start: Array) -> Mask:
        """With the noise that the run's own forecast drew."""
        forecast = self._trials.forecast(start, self._times, copy.deepcopy(self._noise))
        return self._has_failed(start, forecast)

    def _has_failed(self, start: Array, forecast: Array) -> Mask:
        """A member that is far out is run on, since a shower or an epidemic soon stops growing."""
        has_failed = ~finite_rows(forecast)
        distances = self._distances(forecast)
        is_leaving = ~has_failed & (distances > FAR)
        for _ in range(_ROUNDS):
            if not is_leaving.any():
                return has_failed
            members = np.where(is_leaving[:, None], forecast, np.nan)
            forecast = self._trials.forecast(members, self._times, self._rng)
            has_failed |= is_leaving & ~finite_rows(forecast)
            earlier = distances
            distances = self._distances(forecast)
            is_leaving &= distances > np.minimum(FAR * earlier, _ABSURD)
        is_leaving &= distances > _ABSURD
        if not is_leaving.any() or self._grows_by_itself:
            return has_failed
        # A jump that the model's own noise has made does not recur with other noise.
        repeated = self._trials.forecast(start, self._times, self._rng)
        return has_failed | (is_leaving & (self._distances(repeated) > FAR))

    @functools.cached_property
    def _grows_by_itself(self) -> bool:
        """Whether members go far out without the last increment too, in as long a time."""
        members = self._unanalysed
        for _ in range(1 + _ROUNDS):
            members = self._trials.forecast(members, self._times, self._rng)
            if (self._distances(members) > FAR).any():
                return True
        return False

    def _distances(self, members: Array) -> Array:
        """(N,), in units of the largest magnitudes that the model has shown. NaN for failed members."""
        return np.array([(abs(member) / self._scales).max() for member in members])

    # Members with less of the increments

    @functools.cached_property
    def _unanalysed(self) -> Array:
        """The members at the start, without the last increment."""
        assert self.history.unanalysed is not None
        time, members = self.history.unanalysed
        if members.dtype == np.float32:  # rounding may have taken them past a bound
            members = members.astype(float).clip(self._layout.lower, self._layout.upper)
        reference = self._caught_up(Reference(time, members))
        self.history = self.history._replace(unanalysed=Reference.of(*reference, is_donated=False))
        return reference.members

    @functools.cached_property
    def _open_loop(self) -> _Donors | None:
        """The members at the start without any increment, or None if the model fails for those."""
        reference = self.history.open_loop
        # It may be a long way behind, which a model that now fails for anything is not worth.
        if reference.time < self._times[0] and self._fails(reference.members).all():
            return None
        reference = self._caught_up(reference)
        self.history = self.history._replace(open_loop=reference)
        # A wide prior may hold a few members that only the filter has saved.
        is_alive = finite_rows(reference.members)
        if not _is_most(is_alive) or self._fails(reference.members)[is_alive].any():
            return None
        return _Donors.among(reference.members, np.ones(len(is_alive)), is_alive)

    def _caught_up(self, reference: Reference) -> Reference:
        """In segments as long as the model has had, so that whole days stay whole days."""
        now = self._times[0]
        if reference.time >= now:
            return reference
        length = self.history.longest or now - reference.time
        count = math.ceil((now - reference.time) / length - STEP_SLACK)
        times = [reference.time + k * length for k in range(count)]
        return Reference(now, self._trials.forecast(reference.members, [*times, now], self._rng))
