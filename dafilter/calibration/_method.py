"""What a method of calibration must do."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._support.settings import Configured

if TYPE_CHECKING:
    from dafilter.calibration._problem import Problem

State = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Conclusion:
    """The posterior, as a `Method` hands it back.

    Args:
        latent: (N, d), the posterior's members on the prior's latent scale, equally weighted.
        predicted: (N, p), what each of them predicts.
        is_simulated: whether runs gave those predictions, and not an estimate of the method's.
        log_evidence: the log density of the data, if the method can estimate it.
        doubt: why the method may not have converged. The result's verdicts repeat it.
        remark: anything else that the user should know.
        discrepancy: how far real runs have shown it to be off, in its standard deviations, if the
            method has measured that. Otherwise `calibrate` does so.
    """

    latent: Array
    predicted: Array
    is_simulated: bool = False
    log_evidence: float = math.nan
    doubt: str = ""
    remark: str = ""
    discrepancy: float = math.nan


class Method(Configured, ABC):
    """A method of calibration: it chooses where the simulator is run, one round at a time.

    `calibrate` calls `propose`, makes the runs, and hands them to `absorb`. When `propose` returns
    None, it calls `conclude`. Workers, timeouts, failed runs and the budget are not the method's care.

    Keep all that the method learns in `state`, and nothing in `self`. That dictionary starts empty,
    may hold numbers, texts, arrays, and lists and dictionaries of them, and is stored after each
    `propose`. Draw random numbers from `rng` alone. A calibration then resumes with the same bits.

    Attributes:
        ends_with_runs: the method itself sees to it that its posterior's members are run. Otherwise
            `calibrate` keeps a run for each member out of `runs_left`, where the budget allows.
    """

    ends_with_runs: bool = False

    def default_runs(self, problem: Problem) -> int:
        """The budget if the user sets no `runs`. By default ten for each of the `problem`'s members."""
        return 10 * problem.members

    @abstractmethod
    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        """The next round's members (n, d) on the latent scale, or None to stop.

        If the first round is `problem.prior.draw(problem.members, rng)`, the result has the prior's
        predictions. After None it may be called again, when the user resumes with a larger budget.

        Args:
            problem: the prior and the data.
            state: all that the method has learned so far. It may be changed.
            runs_left: in the budget. Propose no more than that.
            rng: this round's source of random numbers.
        """

    @abstractmethod
    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        """Note in `state` what the round has shown.

        Args:
            problem, state: as for `propose`.
            latent: (n, d), the members that it proposed.
            predicted: (n, p), what they predict. A failed run's row is NaN.
        """

    @abstractmethod
    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        """The posterior from the runs so far, with `problem.members` members.

        Args:
            problem, rng: as for `propose`.
            state: a copy, so that a resume can go on from the last round.
        """

    def recall(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        """Note in the empty `state` the runs that the user has made earlier. By default it refuses.

        Args:
            problem, state, latent, predicted: as for `absorb`.
        """
        raise InputError(
            f"{type(self).__name__} cannot use earlier runs. Leave them out, or use the default method."
        )

    def reserved_runs(self, problem: Problem, state: State) -> int:
        """How many runs the method needs after the round that it has just proposed. By default 0.

        Runs beyond those may be spent on finding out which members of a failed batch were at fault.

        Args:
            problem, state: as for `propose`.
        """
        return 0
