"""From an ensemble of fields and some observations to the analysed fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.grid import Field
from dafilter._core.layout import Layout
from dafilter._core.model import AtRest
from dafilter._core.observations import Observations, provenance_of
from dafilter._core.operator import ObservationOperator
from dafilter._core.step import AnalysisStep
from dafilter._driver.assimilate import stepper_for
from dafilter._driver.batch import joined
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.placing import placed
from dafilter._driver.schedule import Part, Window, schedule
from dafilter._numerics.computing import computing
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array, Seed, as_floats
from dafilter._support.errors import InputError, listing
from dafilter.observations import Interpolate, merge
from dafilter.observations._interpolate import interpolation_for, on_model

if TYPE_CHECKING:
    import xarray as xr


class Predicted(ObservationOperator):
    """What each member predicts, as the user's own operator has worked it out."""

    def __init__(self, values: ArrayLike, positions: ArrayLike | None) -> None:
        self._values, self.positions = as_floats(values, "predicted"), positions

    def __call__(self, members: Array) -> Array:
        return (
            self._values if len(members) == len(self._values) else self._values.mean(axis=0)[None]
        )

    def _with_mask(self, is_masked: Any, fill: Array) -> ObservationOperator:
        return self


class Analysed(NamedTuple):
    """`prior` and `posterior` are (N, d), with NaN in masked cells."""

    layout: Layout
    prior: Array
    posterior: Array
    outcome: Outcome
    learned: Tree  # what the next analysis picks up
    seed: int

    def by_field(self, values: Array) -> list[tuple[Field, Array]]:
        """Rows (..., d), cut up and in each field's shape."""
        grid = self.layout.grid
        assert grid is not None
        parts = np.split(values, np.cumsum(grid.counts)[:-1], axis=-1)
        return [
            (f, x.reshape(*x.shape[:-1], *f.shape)) for f, x in zip(grid.fields, parts, strict=True)
        ]


def model_of(
    template: xr.Dataset, variables: Sequence[str], description: Mapping[str, Any]
) -> AtRest:
    model = AtRest(template, variables)
    vars(model).update({key: value for key, value in description.items() if value is not None})
    return model


def explained(
    series: Observations, model: AtRest, predicted: ArrayLike | None, members: int
) -> Observations:
    """With an operator for this very state."""
    if not isinstance(series, Observations):
        raise InputError(
            f"The observations are a {type(series).__name__}. Read them with read_observations."
        )
    if parts := provenance_of(series).kinds:
        if predicted is not None:
            raise InputError("`predicted` needs one entry for each kind. Pass the kinds as a list.")
        return merge([explained(part, model, None, members) for part in parts])
    if series.error is None:
        raise InputError(
            "How accurate are the observations? Give them an `error` law, or `error_sd`."
        )
    operator = series.operator
    if predicted is not None:
        operator = Predicted(predicted, series.positions)
        if (shape := np.shape(predicted)) != (members, series.size):
            raise InputError(
                f"The predicted observations have shape {shape}. Give one for each of the {members} "
                f"members and the {series.size} observations that were read."
            )
    elif operator is None:
        operator = interpolation_for(series, model, None)
    elif isinstance(operator, Interpolate):
        operator = on_model(operator, model)
    result = series.using(operator, series.error)
    # Such a sensor's predictions ride along with the state, so the operator is not asked again.
    result.skip_undefined = series.skip_undefined | (predicted is not None)
    return result


def analysed(
    model: AtRest,
    members: Array,
    kinds: Sequence[Observations],
    step: AnalysisStep,
    seed: Seed,
    earlier: Tree | None,
) -> Analysed:
    """All observations count as if they were made at the time of the fields."""
    if not kinds:
        raise InputError("There are no observations. Give at least one series.")
    series = kinds[0] if len(kinds) == 1 else merge([_timeless(kind) for kind in kinds])
    if totals := {
        name
        for name, own in zip(series.names or (), series.statistics or (), strict=False)
        if own == "sum"
    }:
        raise InputError(
            f"{listing(totals)} is a total over time, which one state cannot give. Use rates."
        )
    stepper = stepper_for(model, step, members, series, float(series.times[0]), seed, False)
    series, layout = placed(series, stepper.layout, stepper.step.localisation), stepper.layout
    series.spans = series.statistics = None
    rows = list(schedule(Part(series, None)))
    batch = rows[0] if len(rows) == 1 else joined(rows, stepper.time)._replace(times=None)
    if earlier is not None:
        if earlier["shape"] != [layout.size, type(step).__name__]:
            raise InputError(
                "The earlier analysis was of other fields, or by another filter. Leave it out."
            )
        state = stepper.state() | {
            "memory": earlier["memory"],
            "analysis_rng": earlier["analysis_rng"],
        }
        stepper.restore(state)
    with computing():
        outcome = one_cycle(stepper, Window(stepper.time, [batch]))
    state, posterior = stepper.state(), stepper.ensemble
    if posterior.log_weights is not None:
        raise InputError(
            f"{type(step).__name__} weights its members, which files cannot hold. Choose another."
        )
    learned = {key: state[key] for key in ("memory", "analysis_rng")} | {
        "shape": [layout.size, type(step).__name__]
    }
    is_masked = False if layout.is_masked is None else layout.is_masked
    return Analysed(
        layout,
        members,
        np.where(is_masked, np.nan, posterior.members),
        outcome,
        learned,
        stepper.seed,
    )


def _timeless(kind: Observations) -> Observations:
    """So that kinds with dates and without can be merged."""
    result = kind[:]
    result.clock = None
    return result


def require_same_mask(values: Array, name: str, labels: Sequence[object]) -> None:
    """`values` are one field's (N, ...). `labels` name the members."""
    is_blank = ~(abs(values) < 1e30).reshape(len(values), -1)
    usual = is_blank.mean(axis=0) > 0.5
    if len(odd := np.argwhere(is_blank != usual)):
        member, cell = odd[0]
        place = tuple(int(k) for k in np.unravel_index(cell, values.shape[1:]))
        state = "has a value" if usual[cell] else "is missing or invalid"
        raise InputError(
            f"{labels[member]}: {name} {state} at {place}, unlike in the other members. "
            "All must have the same mask; check that member's run."
        )
