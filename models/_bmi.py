"""A model behind the Basic Model Interface of CSDMS."""

from __future__ import annotations

import contextlib
import copy
import weakref
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import cftime
import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.member_model import MemberModel
from dafilter._support.arguments import Array
from dafilter._support.clock import MICROSECONDS, Clock, show_time
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain, find_object

_SHORT_UNITS = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "d": "days"}


class _Instance:
    """One member's own copy of the model. It counts time itself, as some fail at their end."""

    def __init__(self, factory: Callable[[], Any], config: Path) -> None:
        self.bmi = factory()
        with contextlib.chdir(config.parent):  # the configuration's own paths start there
            self.bmi.initialize(str(config))
        weakref.finalize(self, _finalise, self.bmi)
        self.time, self.dt = float(self.bmi.get_start_time()), float(self.bmi.get_time_step())

    def run_until(self, time: float) -> None:
        steps = int((time - self.time) / self.dt + 1e-6)
        for _ in range(steps):
            self.bmi.update()
        if time - (self.time + steps * self.dt) > 1e-6 * self.dt:
            try:
                self.bmi.update_until(time)
            except (NotImplementedError, AttributeError):
                raise InputError(
                    "The BMI model lacks update_until, so it stops only at whole steps of "
                    f"{self.dt:g} in its own units. Observe at those times."
                ) from None
        self.time = time


def _finalise(bmi: Any) -> None:
    with contextlib.suppress(Exception):
        bmi.finalize()


class BMIModel(MemberModel):
    """Any model with the Basic Model Interface, in one instance for each member.

    An instance lives for the whole run, so it keeps what it does not list; the filter cannot
    update that. With dates the model's time units are followed. Without, model time is its own.

    Args:
        bmi: the class, or its name as "package.module:Class" or "file.py:Class".
        config: the file for `initialize`.
        variables: the state that is set before each forecast and read after it.
        outputs: variables that are only read, such as a discharge. They follow in the state.
        parameters: name → value, set before each forecast. They can be estimated.
        folder: where relative paths start.
        noise: variance per unit of model time.
    """

    has_hidden_state = True

    def __init__(
        self,
        bmi: Callable[[], Any] | str,
        config: str | PathLike[str],
        variables: Sequence[str],
        *,
        outputs: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
        folder: str | PathLike[str] = ".",
        noise: ArrayLike = 0.0,
    ) -> None:
        self.parameters = dict(parameters or {})
        super().__init__(noise=noise)
        self._factory = find_object(bmi, Path(folder)) if isinstance(bmi, str) else bmi
        self._config, self._settable = Path(folder, config).resolve(), list(variables)
        if not self._config.is_file():
            raise InputError(f"The configuration {self._config} does not exist. Check the path.")
        try:
            probe = _Instance(self._factory, self._config)
            self._shapes = {
                n: _blank(probe.bmi, n) for n in (*variables, *outputs, *self.parameters)
            }
            self._listed = [*variables, *outputs]
            self.initial_state = self._read(probe.bmi)
        except DafilterError:
            raise
        except Exception as error:
            raise ModelError(f"The BMI model raised {explain(error)} as it started.") from error
        self.names = [name for name in self._listed for _ in self._shapes[name]]
        self.units = [_optional(probe.bmi, "get_var_units", name) or "" for name in self.names]
        self._span = probe.time, _optional(probe.bmi, "get_end_time") or np.inf
        self._time_units = _optional(probe.bmi, "get_time_units") or ""
        self._offset, self._rate = 0.0, 1.0  # its time = offset + rate × model time
        self._instances: dict[int, _Instance] = {}

    def advance_member(
        self, state: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> ArrayLike:
        start, end = (self._offset + self._rate * time for time in (t0, t1))
        # An instance that fails is not put back, so its successor starts clean.
        instance = self._instances.pop(self._member, None)
        if instance is None or instance.time > start + 1e-6 * instance.dt:
            instance = _Instance(self._factory, self._config)
        for name, value in self.parameters.items():
            instance.bmi.set_value(name, np.full_like(self._shapes[name], value))
        instance.run_until(start)
        edges = np.cumsum([len(self._shapes[name]) for name in self._settable])
        for name, values in zip(self._settable, np.split(state, edges), strict=False):
            instance.bmi.set_value(name, values.astype(self._shapes[name].dtype))
        instance.run_until(end)
        self._instances[self._member] = instance
        return self._read(instance.bmi)

    def _read(self, bmi: Any) -> Array:
        parts = [self._shapes[name].copy() for name in self._listed]
        for name, part in zip(self._listed, parts, strict=True):
            bmi.get_value(name, part)
        return np.concatenate(parts).astype(np.float64)

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        model = copy.copy(self)
        model._instances = {}
        if clock is not None:
            model._offset, model._rate = self._conversion(clock, start)
        first, last = ((time - model._offset) / model._rate for time in self._span)
        if start < first - 1e-9 or end > last + 1e-9:
            ending = show_time(last, clock) if np.isfinite(last) else "any time"
            raise InputError(
                f"The BMI model runs from {show_time(first, clock)} to {ending}, but the run needs "
                f"{show_time(start, clock)} to {show_time(end, clock)}. Extend its forcing, or "
                "shorten the run."
            )
        return model

    def _conversion(self, clock: Clock, start: float) -> tuple[float, float]:
        word, since, _ = self._time_units.partition(" since ")
        unit = _SHORT_UNITS.get(word, word.removesuffix("s") + "s")
        if unit not in MICROSECONDS:
            raise InputError(
                f"The BMI model counts time in {self._time_units!r}, which cannot be matched with "
                "dates. Give the observations' times as numbers in that unit."
            )
        rate = MICROSECONDS[clock.unit] / MICROSECONDS[unit]
        if not since:  # it knows no dates, so it starts with the prior
            return self._span[0] - rate * start, rate
        origin = cftime.num2date(0, f"days since {clock.origin}", clock.calendar)
        return float(cftime.date2num(origin, self._time_units, clock.calendar)), rate


def _optional(bmi: Any, method: str, *arguments: str) -> Any:
    """Many models leave parts of the interface out."""
    try:
        return getattr(bmi, method)(*arguments)
    except Exception:
        return None


def _blank(bmi: Any, name: str) -> Array:
    dtype = np.dtype(_optional(bmi, "get_var_type", name) or np.float64)
    return np.zeros(bmi.get_var_nbytes(name) // dtype.itemsize, dtype)
