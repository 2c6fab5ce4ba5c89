"""Start a case from the last analysis of a stored run, so that a scenario costs one forecast."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafilter._core.model import ForecastModel
from dafilter._core.step import AnalysisStep
from dafilter._driver.ahead.habits import Habits
from dafilter._driver.filtering import stepper_for
from dafilter._driver.restart.identity import differences
from dafilter._driver.restart.past import on_clock
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.hidden_state import HOOKS
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput
from dafilter._support.clock import Clock, show_time
from dafilter._support.errors import DafilterWarning, InputError, StorageError, listing
from dafilter._support.settings import describe

_OF_A_SCENARIO = ("model", "parameters", "stepping", "error", "operator")


class StoredStart(NamedTuple):
    """A run's last checkpoint."""

    path: Path
    header: Tree
    state: Tree

    @classmethod
    def of(cls, path: Path) -> "StoredStart":
        output = FileOutput(path)
        if not output.load() or output.last is None:
            raise StorageError(f"{path} does not exist. Give the result of a run.")
        return cls(path, output.last["header"], output.last["state"])

    def on_its_clock(self, observations: Observations) -> Observations:
        clock = self.state["clock"]
        return on_clock(observations, clock and Clock(*clock))

    def warn_of_newer(self, observations: Observations) -> None:
        """The `observations` are on the stored clock."""
        time = self.state["time"]
        if newer := np.isfinite(observations.values[observations.times > time]).sum():
            message = (
                f"The forecast starts at {show_time(time, observations.clock)}, and leaves {newer} "
                "later observation(s) unused. To use them, first run the case with --resume."
            )
            warnings.warn(message, DafilterWarning, stacklevel=2)

    def warn_of_other_priors(self, parameters: Tree) -> None:
        """The members have their estimates already, so of the case's `parameters` only a drift acts."""
        stored = json.loads(self.header["attributes"].get("case", "{}")).get("parameters", {})
        changed = [
            f"parameters.{name}"
            for name, table in json.loads(json.dumps(describe(parameters))).items()
            if name in stored and table | {"drift": 0} != stored[name] | {"drift": 0}
        ]
        if changed:
            message = (
                f"The prior in {listing(changed)} has changed, but a forecast keeps the estimates in "
                f"{self.path}. To use the new one, run the case again."
            )
            warnings.warn(message, DafilterWarning, stacklevel=2)

    def stepper(
        self,
        model: ForecastModel,
        step: AnalysisStep,
        observations: Observations,
        seed: int,
        replace_failed: bool,
    ) -> Stepper:
        """The `observations` are on the stored clock. They only say what the sensors are."""
        state = self.state
        self._require_same_components(Layout(model))
        members = np.nan_to_num(state["members"], nan=1.0)  # outputs may not be known yet
        stepper = stepper_for(
            model, step, members, observations, state["time"], seed, replace_failed
        )
        if stepper.layout.has_hidden_state and not (stepper.hidden and state.get("hidden")):
            raise InputError(
                f"{stepper.layout.owner} keeps hidden state, which {self.path} does not hold. "
                f"{HOOKS}, and run it again."
            )
        own: Tree = {"seed": seed, "replace_failed": replace_failed, "count": 0}
        if seed != state["seed"]:
            own["model_rng"] = stepper.rng_state()
        stepper.restore(state | own)
        return stepper

    def habits(self, observations: Observations) -> Habits:
        """Those that the run's own forecasts went by, but with the spans that the case has now."""
        start = json.loads(self.header["attributes"]["settings"])["prior"]["time"]
        now = Habits.of(observations, start, self.state["time"])
        stored = self.state.get("leads")
        if not stored or len(stored["habits"][0]) != observations.size:
            return now
        before = Habits(*stored["habits"])
        return before._replace(spans=np.where(np.isnan(now.spans), before.spans, now.spans))

    def attributes(self, header: Tree) -> Tree:
        """What the forecast's own `header` should say of where it comes from."""
        before, now = (_of_a_scenario(each) for each in (self.header, header))
        attributes = {"kind": "forecast", "forecast_from": self.path.name, "burn_in": 0}
        changes = differences(before, now)
        return attributes | ({"scenario": "\n".join(changes)} if changes else {})

    def _require_same_components(self, layout: Layout) -> None:
        stored = self.header["coordinates"].get("state_name", {}).get("values")
        size = self.state["members"].shape[1]
        names = [] if stored is None else stored.tolist()
        if size != layout.size or (names and layout.names and names != layout.names):
            before = listing(dict.fromkeys(names), 8) or f"{size} components"
            now = listing(dict.fromkeys(layout.names or ()), 8) or f"{layout.size} components"
            raise InputError(
                f"The members in {self.path} hold {before}, but this case's hold {now}. Keep the "
                "run's model, estimated parameters and perturbations."
            )


def _of_a_scenario(header: Tree) -> dict[str, Any]:
    settings = json.loads(header["attributes"]["settings"])
    return {key: settings[key] for key in _OF_A_SCENARIO if key in settings}
