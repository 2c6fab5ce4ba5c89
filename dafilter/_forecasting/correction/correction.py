"""What is added to a model's forecast, and when."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from dafilter._core.model import STEP_SLACK, ForecastModel
from dafilter._forecasting.correction.regression import Regression
from dafilter._forecasting.correction.stencils import stencils_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Mask
from dafilter._support.errors import InputError, StorageError, listing
from dafilter._support.settings import describe

FORMAT = 1
SEASON = ("season, as sine", "season, as cosine")
TIME_OF_DAY = ("time of day, as sine", "time of day, as cosine")
_YEAR = 365.25
_OF_NO_ACCOUNT = ("noise", "continuous_noise", "folder", "workers", "timeout", "processes")


class Correction:
    """Rates of change on the scale of the updates, which are added step by step.

    Args:
        model: the user's own.
        step: the longest time between two additions.
        is_split: half of a step's correction comes before the model's own step, and half after it,
            which is Strang's splitting. Otherwise it comes after, and is read from the state before.
        drivers: the series of the forcing and the phases of the calendar that it may look at.
        time_unit: of its rates, if it was learned on dates.

    Attributes:
        regressions: one for each of the `stencils`, or none yet.
        settings: of the model whose error it is.
    """

    def __init__(
        self,
        model: ForecastModel,
        is_masked: Mask,
        step: float,
        is_split: bool,
        drivers: list[str],
        time_unit: str | None,
    ) -> None:
        self.layout = Layout(model)
        self.is_masked = is_masked
        self.step = step
        self.is_split = is_split
        self.drivers = drivers
        self.time_unit = time_unit
        self.settings = dynamics_of(model)
        self.corrects_outputs = not (is_split or model.has_diagnostic_outputs)
        self.stencils = stencils_of(self.layout, is_masked, self.corrects_outputs)
        self.regressions: list[Regression] = []

    def with_regressions(self, regressions: list[Regression]) -> Correction:
        other = copy.copy(self)
        other.regressions = regressions
        return other

    def edges(self, t0: float, t1: float) -> list[float]:
        """Of the steps of a forecast."""
        count = max(math.ceil((t1 - t0) / self.step - STEP_SLACK), 1)
        return [*(t0 + k * self.step for k in range(count)), t1]

    def drivers_read(self) -> list[str]:
        read: set[int] = set()
        for stencil, regression in zip(self.stencils, self.regressions, strict=True):
            read.update((regression.basis.inputs_read() - stencil.sources.shape[1]).tolist())
        return [name for k, name in enumerate(self.drivers) if k in read]

    def driven(
        self, model: ForecastModel, time: float, count: int, wanted: Collection[str]
    ) -> Array:
        """(count, drivers): their values for each member, and 0 for those that are not `wanted`."""
        values = np.zeros((count, len(self.drivers)))
        if not wanted:
            return values
        series = {} if model.forcing is None else model.forcing.at(time)
        phases = _phases(model, time) if {*SEASON, *TIME_OF_DAY} & {*wanted} else {}
        for k, name in enumerate(self.drivers):
            if name in wanted and name not in phases and name not in series:
                raise InputError(f"The correction reads the forcing {name}. Give the model that.")
            if name in wanted:
                value = phases[name] if name in phases else series[name]
                values[:, k] = value if np.size(value) == count else np.mean(value)
        return values

    def inputs(self, seen: Array, driven: Array) -> list[Array]:
        """For each stencil (n, cells, q), from states and from the drivers."""
        if not self.layout.transform.is_identity:
            seen = self.layout.transform.forward(self._padded(seen))
        tables = []
        for stencil in self.stencils:
            local = seen[:, stencil.sources]
            shared = np.broadcast_to(driven[:, None], (*local.shape[:2], driven.shape[1]))
            tables.append(np.concatenate([local, shared], axis=2))
        return tables

    def rates(self, seen: Array, driven: Array) -> Array:
        """Of the state and of any outputs."""
        rates = np.zeros((len(seen), self.layout.observable))
        triples = zip(self.stencils, self.regressions, self.inputs(seen, driven), strict=False)
        for stencil, regression, inputs in triples:
            rates[:, stencil.targets] = regression(inputs)
        return rates

    def added(self, members: Array, rates: Array, length: float) -> Array:
        """The members with so long a time's correction, within their bounds and with their sums."""
        layout = self.layout
        width = members.shape[1]
        changes = rates[:, :width] * length
        if (
            self.corrects_outputs
        ):  # an output is not carried on, so it gets a whole step's each time
            changes[:, layout.own :] = rates[:, layout.own : width] * self.step
        if not layout.transform.is_identity:
            scaled = layout.transform.forward(self._padded(members))
            scaled[:, :width] += changes
            changes = np.where(changes, layout.transform.backward(scaled)[:, :width] - members, 0.0)
        for components, _ in layout.sums:
            if components.max() < width:
                changes[:, components] = self._balanced(members, changes, components)
        if not layout.is_bounded:
            return members + changes
        inside = (members + changes).clip(layout.lower[:width], layout.upper[:width])
        return np.where(changes, inside, members)

    def _balanced(self, members: Array, changes: Array, components: Any) -> Array:
        """(n, terms, points): changes that add up to nothing, shortened as the bounds require."""
        layout = self.layout
        values = members[:, components]
        own = changes[:, components] - changes[:, components].mean(axis=1, keepdims=True)
        # A logarithm's component must stay clear of zero.
        floors = np.where(np.isfinite(layout.transform.lower[components]), values / 2, -np.inf)
        lowest = np.maximum(layout.lower[components], floors)
        own = own.clip(
            np.minimum(lowest - values, 0), np.maximum(layout.upper[components] - values, 0)
        )
        gains, losses = (
            side.sum(axis=1, keepdims=True) + 1e-300 for side in (own.clip(0), (-own).clip(0))
        )
        return np.asarray(own * np.minimum(gains, losses) / np.where(own > 0, gains, losses))

    def _padded(self, members: Array) -> Array:
        """As wide as the layout's transform."""
        return np.pad(members, ((0, 0), (0, self.layout.size - members.shape[1])))

    def stored(self) -> str:
        """As JSON, whose numbers come back bit for bit."""
        return json.dumps(
            {
                "format": FORMAT,
                "state": _outline(self.layout),
                "masked": np.flatnonzero(self.is_masked).tolist(),
                "step": self.step,
                "is_split": self.is_split,
                "drivers": self.drivers,
                "time_unit": self.time_unit,
                "settings": self.settings,
                "regressions": [regression.stored() for regression in self.regressions],
            }
        )

    @classmethod
    def restored(cls, text: str, model: ForecastModel) -> Correction:
        stored = json.loads(text)
        if stored["format"] > FORMAT:
            raise StorageError("This correction is from a later release. Upgrade dafilter.")
        layout = Layout(model)
        if stored["state"] != (now := _outline(layout)):
            raise InputError(
                f"The correction was learned for a state of {stored['state']}, but that of "
                f"{layout.owner} has {now}. Learn another."
            )
        is_masked = np.isin(np.arange(layout.observable), stored["masked"])
        keys = "step", "is_split", "drivers", "time_unit"
        correction = cls(model, is_masked, **{key: stored[key] for key in keys})
        correction.settings = stored["settings"]
        for stencil, own in zip(correction.stencils, stored["regressions"], strict=True):
            correction.regressions.append(Regression.restored(own, stencil.targets.shape[1]))
        return correction


def dynamics_of(model: ForecastModel) -> dict[str, Any]:
    """The settings that may change its error, as they are stored."""
    settings: dict[str, Any] = describe(model)
    return {key: x for key, x in settings.items() if key not in _OF_NO_ACCOUNT}


def _outline(layout: Layout) -> str:
    """All that a correction's inputs and targets depend on."""
    names = dict.fromkeys((layout.names or ())[: layout.observable])
    logarithms = np.isfinite(layout.transform.lower[: layout.observable]).sum()
    shape = f" on {layout.grid.fields[0].shape}" if layout.grid else " with positions"
    return (
        f"{layout.observable} component(s) ({listing(names, 20)}){shape * bool(layout.space)}, "
        f"{logarithms} as logarithms and {len(layout.whole)} whole"
    )


def _phases(model: ForecastModel, time: float) -> dict[str, float]:
    date = model.date_at(time)
    of_day = (date.hour + date.minute / 60) / 24
    year = 360 if getattr(date, "calendar", "") == "360_day" else _YEAR
    of_year = (date.timetuple().tm_yday - 1 + of_day) / year
    values = [turn(2 * math.pi * x) for x in (of_year, of_day) for turn in (math.sin, math.cos)]
    return dict(zip((*SEASON, *TIME_OF_DAY), values, strict=True))
