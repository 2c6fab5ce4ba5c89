"""A model behind the Basic Model Interface of CSDMS."""

from __future__ import annotations

import contextlib
import copy
import os
import time
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import cftime
import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.model import set_clock
from dafilter._forecasting.member_model import MemberModel
from dafilter._support.arguments import Array, as_flag
from dafilter._support.clock import MICROSECONDS, Clock, show_time
from dafilter._support.errors import DafilterError, InputError, ModelError
from dafilter._support.registry import explain, find_object
from dafilter._support.units import seconds_in
from dafilter.models._bmi_instance import Instance
from dafilter.models._bmi_process import InstanceInProcess, ProcessEndedError, RaisedError

_PATIENCE = 5.0  # seconds for the trial of further instances, beyond three times the first's start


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
        processes: give each member a process of its own. That is done unasked if two instances
            are found to share their state, as wrapped Fortran does, or to crash or hang.
    """

    has_hidden_state = _renews_hidden_state = True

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
        processes: bool = False,
    ) -> None:
        self.parameters = dict(parameters or {})
        super().__init__(noise=noise)
        self._factory = find_object(bmi, Path(folder)) if isinstance(bmi, str) else bmi
        self._config, self._settable = Path(folder, config).resolve(), list(variables)
        if not self._config.is_file():
            raise InputError(f"The configuration {self._config} does not exist. Check the path.")
        self._apart = as_flag(processes, "processes")
        self._is_forked = False
        try:
            self._apart = self._probe(outputs)
            if not self._apart:
                # What the user has set in this process may be unknown to a fresh one.
                self._describe(self._instance(), outputs)
        except ProcessEndedError as error:
            raise ModelError(
                f"The BMI model could not start: {error}. Check its configuration, "
                "and what it has printed."
            ) from error
        except Exception as error:
            if isinstance(error, DafilterError) and not isinstance(error, RaisedError):
                raise
            raise ModelError(f"The BMI model raised {explain(error)} as it started.") from error
        self.names = [name for name, blank in self._listed.items() for _ in blank]
        self.units = [self._units[name] for name in self.names]
        self._offset, self._rate = 0.0, 1.0  # its time = offset + rate × model time
        self._instances: dict[int, Any] = {}

    def _probe(self, outputs: Sequence[str]) -> bool:
        """Try the model in another process. Returns whether each member needs one of its own."""
        began = time.monotonic()
        probe = self._described_probe(outputs)
        with contextlib.closing(probe):
            if self._apart:
                return True
            probe.timeout = _PATIENCE + 3 * (time.monotonic() - began)
            try:
                return not probe.bears_another(self._listed, self._settable)
            except RuntimeError:  # it crashed, hung or raised, as for arrays that exist already
                return True

    def _described_probe(self, outputs: Sequence[str]) -> InstanceInProcess:
        probe = None
        try:
            probe = InstanceInProcess(self._factory, self._config, forked=self._is_forked)
            self._describe(probe, outputs)
        except Exception as error:
            if probe is not None:
                probe.close()
            if isinstance(error, ProcessEndedError) or self._is_forked or not hasattr(os, "fork"):
                raise
            self._is_forked = True  # the class may rest on something that only this process has
            return self._described_probe(outputs)
        return probe

    def _describe(self, instance: Any, outputs: Sequence[str]) -> None:
        listed = [*self._settable, *outputs]
        self._blanks = {name: instance.blank(name) for name in (*listed, *self.parameters)}
        self._listed = {name: self._blanks[name] for name in listed}
        self.initial_state = instance.read(self._listed)
        self._units = {name: instance.ask("get_var_units", name) or "" for name in listed}
        self._span = float(instance.ask("get_start_time")), instance.ask("get_end_time") or np.inf
        self._time_units = instance.ask("get_time_units") or ""
        self._step = float(instance.ask("get_time_step") or 0.0)

    def _instance(self) -> Any:
        if self._apart:
            return InstanceInProcess(self._factory, self._config, forked=self._is_forked)
        return Instance(self._factory, self._config)

    def advance_member(
        self, state: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> ArrayLike:
        start, end = (self._offset + self._rate * time for time in (t0, t1))
        # An instance that fails is not put back, so its successor starts clean.
        instance = self._instances.pop(self.member_index, None)
        if instance is None or instance.has_passed(start):
            instance = self._instance()
        parameters = {
            name: np.full_like(self._blanks[name], x) for name, x in self.parameters.items()
        }
        parts = np.split(state, np.cumsum([len(self._blanks[name]) for name in self._settable]))
        given = {
            n: x.astype(self._blanks[n].dtype) for n, x in zip(self._settable, parts, strict=False)
        }
        try:
            instance.advance(parameters, given, start, end)
        except NotImplementedError as error:
            raise InputError(
                str(error) or "The BMI model lacks a method that a forecast needs."
            ) from error
        self._instances[self.member_index] = instance
        return np.asarray(instance.read(self._listed))

    @property
    def _source_files(self) -> list[Path]:
        return [self._config]

    def _stride(self) -> tuple[float | None, int]:
        return self._step / self._rate or None, 0

    def _remarks(self) -> list[str]:
        return ["a process for each member, so that they share no state"] * self._apart

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        model = copy.copy(self)
        set_clock(model, clock)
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
        unit, since, reference = self._time_units.partition(" since ")
        if (seconds := seconds_in(unit)) is None:
            raise InputError(
                f"The BMI model counts time in {self._time_units!r}, which cannot be matched with "
                "dates. Give the observations' times as numbers in that unit."
            )
        if clock.unit not in MICROSECONDS:
            raise InputError(f"A BMI model cannot count in {clock.unit}. Set time_unit to days.")
        rate = MICROSECONDS[clock.unit] / 1e6 / seconds
        if not since:  # it knows no dates, so it starts with the prior
            return self._span[0] - rate * start, rate
        origin = cftime.num2date(0, f"days since {clock.origin}", clock.calendar)
        return cftime.date2num(origin, f"seconds since {reference}", clock.calendar) / seconds, rate
