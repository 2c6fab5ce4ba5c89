"""A filter that is driven one step at a time."""

from __future__ import annotations

import copy
import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.within import as_likelihood, masking, unmasked
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import CheckedLikelihood, Likelihood, LikelihoodLike
from dafilter._core.model import ForecastModel
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.known_series import law_at, operator_at
from dafilter._driver.learning.record import model_as_in
from dafilter._driver.origin import clock_for
from dafilter._driver.restart.identity import in_effect, require_same
from dafilter._driver.stepper import Stepper
from dafilter._numerics.computing import computing
from dafilter._storage import archive
from dafilter._storage.reading import stored_checkpoint
from dafilter._support.arguments import Seed
from dafilter._support.clock import Clock, Time, is_date, model_time
from dafilter._support.errors import StorageError
from dafilter._support.settings import describe


def _of_stepper(name: str) -> Any:
    """An attribute that is read from the stepper, and written to it."""
    return property(
        lambda self: getattr(self._stepper, name),
        lambda self, value: setattr(self._stepper, name, value),
    )


class Cycle:
    """An ensemble that is forecast and updated in turn.

    Args:
        model: moves the ensemble in time.
        step: the filter.
        prior: an `Ensemble`, or members (N, d), valid at `time`.
        time: a number or a date. A date is model time 0, unless the model has a `time_origin`.
        time_unit: with dates, the unit of model time.
        seed: decides every random number.
        replace_failed: draw a member that fails afresh from the others, instead of stopping.

    Attributes:
        ensemble: the present estimate.
        time: its model time.
        count: the analyses made so far.
        model, step, seed, replace_failed: as they were given.

    Example:
        >>> import dafilter as da
        >>> from dafilter.filters import ETKF
        >>> from dafilter.models import LinearModel
        >>> from dafilter.observations import Gaussian, Identity
        >>> cycle = da.Cycle(LinearModel([[2.0]]), ETKF(), [[0.0], [1.0], [2.0]])
        >>> cycle.forecast(1).mean
        array([2.])
        >>> cycle.assimilate(da.Likelihood(Identity(), Gaussian(4.0), [4.0])).ensemble.mean
        array([3.])
    """

    time: float = _of_stepper("time")
    count: int = _of_stepper("count")
    model: ForecastModel = _of_stepper("model")
    step: AnalysisStep = _of_stepper("step")
    seed: int = _of_stepper("seed")
    replace_failed: bool = _of_stepper("replace_failed")

    def __init__(
        self,
        model: ForecastModel,
        step: AnalysisStep,
        prior: Ensemble | ArrayLike,
        *,
        time: Time = 0.0,
        time_unit: str = "days",
        seed: Seed = None,
        replace_failed: bool = False,
    ) -> None:
        clock = Clock.starting(time, time_unit) if is_date(time) else None
        clock = clock_for(model, clock)
        start = model_time(time, clock)
        self._stepper = Stepper(model, step, prior, start, clock, seed, replace_failed)
        # The caller may go on to change the prior's array.
        ensemble = self._stepper.ensemble
        self._stepper.ensemble = dataclasses.replace(ensemble, members=ensemble.members.copy())

    def __copy__(self) -> Cycle:
        """A cycle that can be moved on without moving this one's ensemble."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _stepper=copy.copy(self._stepper))
        return twin

    @property
    def ensemble(self) -> Ensemble:
        return unmasked(self._stepper.layout, self._stepper.ensemble)

    @ensemble.setter
    def ensemble(self, ensemble: Ensemble) -> None:
        layout = self._stepper.layout
        if layout.is_masked is not None:
            ensemble = dataclasses.replace(ensemble, members=layout.masked(ensemble.members))
        self._stepper.replace_ensemble(ensemble)

    @property
    def date(self) -> Any:
        """The present time as a date, if the cycle was started with one."""
        clock = self._stepper.clock
        return None if clock is None else clock.dates(np.array([self.time]))[0]

    def forecast(self, time: Time) -> Ensemble:
        """Advance the ensemble.

        Args:
            time: a model time, or a date if the cycle was started with one.

        Returns:
            The forecast `Ensemble`.
        """
        with computing():
            self._stepper.forecast(model_time(time, self._stepper.clock))
        return self.ensemble

    def assimilate(self, likelihood: LikelihoodLike) -> Analysis:
        """Update the ensemble with observations of the present time.

        Args:
            likelihood: a `Likelihood`, or any negative log-likelihood (N, d) → (N,).

        Returns:
            The `Analysis`.
        """
        with computing():
            likelihood = masking(self._stepper.layout, self._at_present(as_likelihood(likelihood)))
            analysis = self._stepper.assimilate(likelihood).analysis
        return dataclasses.replace(analysis, ensemble=self.ensemble)

    def _at_present(self, likelihood: LikelihoodLike) -> LikelihoodLike:
        if not isinstance(likelihood, Likelihood):
            return likelihood
        operator = operator_at(likelihood.operator, self.model, self.time)
        law = law_at(likelihood.error, self.model, self.time)
        if operator is likelihood.operator and law is likelihood.error:
            return likelihood
        return CheckedLikelihood(operator, law, likelihood.y, likelihood.observed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that is needed to go on. A crash leaves the old file or the new one.

        Args:
            path: the file, whose name usually ends in .npz.
        """
        file = Path(path)
        if file.is_file() and file.stat().st_size and not archive.is_archive(file):
            raise StorageError(f"{file} is not a saved cycle, so it is left alone. Name another.")
        stepper = self._stepper
        settings = describe(
            {"model": stepper.given_model, "filter": self.step} | in_effect(stepper.given_model)
        )
        state = stepper.state() | stepper.state_of_forecast()
        archive.save({"settings": settings, "state": state}, file)

    @classmethod
    def load(cls, path: str | PathLike[str], model: ForecastModel, step: AnalysisStep) -> Cycle:
        """Go on from `save`, or from the end of a result.

        Args:
            path: the saved cycle, or the netCDF file of a run.
            model, step: the same as before. Files hold no code, but a run's has what it learned.

        Returns:
            A `Cycle` at the time of that file.
        """
        file = Path(path)
        if archive.is_archive(file):
            stored = archive.load(file, file)
        else:
            stored = stored_checkpoint(file)
            stored["settings"] = json.loads(stored["header"]["attributes"]["settings"])
            model = model_as_in(stored["header"], model)
        require_same(stored["settings"], {"model": model, "filter": step} | in_effect(model), file)
        state = stored["state"]
        clock = state["clock"] and Clock(*state["clock"])
        cycle = cls.__new__(cls)
        members = np.nan_to_num(state["members"], nan=1.0)  # outputs may not be known yet
        cycle._stepper = Stepper(model, step, members, state["time"], clock, 0, False)
        cycle._stepper.restore(state)
        if state["count"]:
            cycle._stepper.warn_if_hidden_state_is_lost(state)
        return cycle
