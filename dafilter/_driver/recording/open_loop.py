"""A second ensemble that assimilates nothing, as a yardstick for the first."""

import warnings

import numpy as np

from dafilter._core.model import runs_share_hidden_state
from dafilter._core.step import PassiveStep
from dafilter._driver.ahead.readings import generator_at, scores_of
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.recording.collector import Collector, GatheredRows
from dafilter._driver.recording.readings import predictions_in
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._forecasting.hidden_state import HOOKS
from dafilter._numerics.weights import moments
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, DivergenceError, InputError, ModelError

_FURTHER_SCORES = "crps", "wis", "below", "equal"


def can_run_beside(stepper: Stepper, is_asked: bool) -> bool:
    """Hidden state may lie in a library or a file, so no copy of the model is sure to have its own."""
    if stepper.hidden is not None or not runs_share_hidden_state(inner_model(stepper.given_model)):
        return True
    problem = (
        f"{stepper.layout.owner} keeps hidden state, which an open loop would share with the run"
    )
    remedy = (
        f"{HOOKS}. Or set open_loop = false, make a second run with the filter `none`, and "
        "give both results to 'dafilter report' or diagnostics.skill."
    )
    if is_asked:
        raise InputError(f"{problem}. {remedy}")
    warnings.warn(f"{problem}, so none is made. {remedy}", DafilterWarning, stacklevel=5)
    return False


class OpenLoopBeside(Collector):
    """It starts from the same prior, with the same random numbers.

    Given the `levels` of a run's forecasts, it is scored like those too.
    """

    def __init__(self, stepper: Stepper, levels: Array | None = None) -> None:
        self.stepper = stepper.beside(PassiveStep())
        self._levels = levels
        self._state: Tree | None = self.stepper.state()  # None once it has failed
        self._rows = GatheredRows()
        # What `prepare` has made, and `add` will take: the mean predictions, any further scores,
        # and the state after.
        self._means = np.zeros(0)
        self._scores: dict[str, Array] = {}
        self._next: Tree | None = None

    def prepare(self, window: Window) -> None:
        self._next = None
        self._scores = {}
        if self._state is None:
            return
        try:
            outcome = one_cycle(self.stepper, window)
            if self._levels is not None:
                self._scores = self._scored(outcome, self._levels)
        except (DivergenceError, ModelError) as error:
            message = f"The open loop beside the run has failed, so its scores end here. {error}"
            warnings.warn(message, DafilterWarning, stacklevel=2)
            return
        self._means, _ = moments(outcome.predictions, outcome.forecast.weights)
        self._next = self.stepper.state()

    def _scored(self, outcome: Outcome, levels: Array) -> dict[str, Array]:
        layout = self.stepper.layout
        rng = generator_at(self.stepper.seed, "readings", outcome.window.time)
        rows = [
            scores_of(layout, row, prediction, levels, rng)
            for row, prediction in predictions_in(layout, outcome)
        ]
        return {
            f"open_loop_{name}": np.concatenate([row[name] for row in rows])
            for name in _FURTHER_SCORES
        }

    def add(self, outcome: Outcome) -> None:
        batch = outcome.batch
        self._state = self._next
        means = self._means if self._state else np.nan
        innovations = np.where(batch.is_scored, batch.values - means, np.nan)
        scores = self._scores
        if self._levels is not None and not scores:
            scores = {f"open_loop_{name}": innovations for name in _FURTHER_SCORES}
        self._rows.add({"open_loop_innovation": innovations, **scores})

    def take(self) -> Block:
        return self._rows.take()

    def state(self) -> Tree:
        return {"open_loop": self._state}

    def restore(self, state: Tree) -> None:
        self._rows = GatheredRows(state["count"])
        self._state = state.get("open_loop")
        if self._state is not None:
            self.stepper.restore(self._state)
