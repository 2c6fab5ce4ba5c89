"""A second ensemble that assimilates nothing, as a yardstick for the first."""

import warnings

import numpy as np

from dafilter._core.model import runs_share_hidden_state
from dafilter._core.step import PassiveStep
from dafilter._driver.loop import Outcome, one_cycle
from dafilter._driver.recording.collector import Collector
from dafilter._driver.schedule import Window
from dafilter._driver.stepper import Stepper
from dafilter._numerics.weights import moments
from dafilter._state.estimation import inner_model
from dafilter._storage.archive import Tree
from dafilter._storage.schema import Block, Rows
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning, DivergenceError, InputError, ModelError


def can_run_beside(stepper: Stepper, is_asked: bool) -> bool:
    """Hidden state may lie in a library or a file, so no copy of the model is sure to have its own."""
    if not runs_share_hidden_state(inner_model(stepper.given_model)):
        return True
    problem = (
        f"{stepper.layout.owner} keeps hidden state, which an open loop would share with the run"
    )
    remedy = (
        "Set open_loop = false. For the comparison, make a second run with the filter `none`, and "
        "give both results to 'dafilter report' or diagnostics.skill."
    )
    if is_asked:
        raise InputError(f"{problem}. {remedy}")
    warnings.warn(f"{problem}, so none is made. {remedy}", DafilterWarning, stacklevel=5)
    return False


class OpenLoopBeside(Collector):
    """It starts from the same prior, with the same random numbers."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper.beside(PassiveStep())
        self._state: Tree | None = self.stepper.state()  # None once it has failed
        self._rows: list[Array] = []
        self._first = 0  # the cycle of the first of those rows
        # What `prepare` has made, and `add` will take: the mean predictions, and the state after.
        self._means = np.zeros(0)
        self._next: Tree | None = None

    def prepare(self, window: Window) -> None:
        self._next = None
        if self._state is None:
            return
        try:
            outcome = one_cycle(self.stepper, window)
        except (DivergenceError, ModelError) as error:
            message = f"The open loop beside the run has failed, so its scores end here. {error}"
            warnings.warn(message, DafilterWarning, stacklevel=2)
            return
        self._means, _ = moments(outcome.predictions, outcome.forecast.weights)
        self._next = self.stepper.state()

    def add(self, outcome: Outcome) -> None:
        batch = outcome.batch
        self._state = self._next
        means = self._means if self._state else np.nan
        self._rows.append(np.where(batch.is_scored, batch.values - means, np.nan))

    def take(self) -> Block:
        table = np.full((len(self._rows), max(map(len, self._rows))), np.nan)
        for target, row in zip(table, self._rows, strict=True):
            target[: len(row)] = row
        block = {"open_loop_innovation": Rows(self._first, table)}
        self._first += len(table)
        self._rows = []
        return block

    def state(self) -> Tree:
        return {"open_loop": self._state}

    def restore(self, state: Tree) -> None:
        self._first = state["count"]
        self._state = state.get("open_loop")
        if self._state is not None:
            self.stepper.restore(self._state)
