"""The settings that a pass tries, and the simplest passes.

A trial may have: the "sizes"; a stored "correction"; the values that are "left_out" as outliers; and
whether the filter's own inflation "is_held".
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from dafilter._core.model import ForecastModel, with_own_hidden_state
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning.passes import outcomes
from dafilter._driver.learning.sizes import sized
from dafilter._forecasting.correction.corrected import corrected_in, with_correction
from dafilter._forecasting.correction.correction import Correction
from dafilter._series.observations import Flag
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree


def needs_correction(model: ForecastModel) -> bool:
    corrected = corrected_in(model)
    return corrected is not None and corrected.learned is None


def corrected_by(model: ForecastModel, stored: str) -> ForecastModel:
    """One that still needs a correction gets this one, or else becomes the plain model."""
    if not needs_correction(model):
        return model
    return with_correction(
        model, Correction.restored(stored, inner_model(model)) if stored else None
    )


def applied(filtering: Filtering, trial: Tree) -> Filtering:
    """With the trial's sizes and correction."""
    filtering = sized(filtering, trial.get("sizes", {}))
    model = corrected_by(filtering.model, trial.get("correction", ""))
    return dataclasses.replace(filtering, model=model)


def tried(filtering: Filtering, trial: Tree) -> Filtering:
    """As a pass has it, which must leave no trace in the user's model."""
    filtering = applied(filtering, trial)
    step = copy.copy(filtering.step)
    if trial.get("is_held"):
        step.may_inflate = False
        if step.inflation == "adaptive":
            step.inflation = 1.0
    # Sampling error in the noise would move the maximum of the evidence.
    step.exact_noise = step.exact_noise or not step.takes_weights
    observations = filtering.observations
    if "left_out" in trial:
        # Each trial must explain the same values, or the one that rejects the most would win.
        observations = observations[:]
        observations.outlier_threshold = None
        observations.values = observations.values.copy()
        observations.values.flat[trial["left_out"]] = np.nan
    model = with_own_hidden_state(filtering.model)
    return dataclasses.replace(filtering, model=model, step=step, observations=observations)


def evidence(filtering: Filtering, trial: Tree) -> Tree:
    """Of each cycle."""
    cycles = outcomes(tried(filtering, trial))
    return {"evidence": np.array([outcome.joint.analysis.log_evidence for outcome in cycles])}


def outliers(filtering: Filtering, trial: Tree) -> Tree:
    """Their places in the flattened values."""
    width = filtering.observations.values.shape[1]
    places: list[int] = []
    first = 0
    for outcome in outcomes(tried(filtering, trial)):
        counts = [len(row.values) for row in outcome.window.rows]
        slots = np.concatenate([width * k + np.arange(n) for k, n in enumerate(counts)])
        places += (first + slots[outcome.batch.flags == Flag.OUTLIER]).tolist()
        first += width * len(counts)
    return {"places": np.array(places, np.intp)}
