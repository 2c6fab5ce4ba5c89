"""One calibration, from its rounds to its result."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Callable
from signal import SIGINT, SIGTERM
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._core.error_law import density_terms
from dafilter._driver.restart.changes import Watch
from dafilter._driver.restart.identity import require_same
from dafilter._driver.run import Execution
from dafilter._driver.workers import ModelPool, worker_pool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._storage.archive import Tree
from dafilter._storage.calibration_output import CalibrationOutput, Runs
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import Array, Seed, as_count, as_number
from dafilter._support.capacity import require_memory
from dafilter._support.errors import InputError
from dafilter._support.settings import describe
from dafilter._support.streams import stream, whole_seed
from dafilter.calibration._method import Method
from dafilter.calibration._old_runs import doubts_about
from dafilter.calibration._problem import Problem, trial_predictions
from dafilter.calibration._result import result_of
from dafilter.calibration._runner import Runner
from dafilter.calibration._simulators import Simulator

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass
class Setup:
    """What is to be calibrated.

    Attributes:
        settings: what decides the simulator's results, for the record and to compare on resuming.
        labels: further variables, coordinates and attributes for the result.
    """

    problem: Problem
    simulator: Simulator
    settings: Tree
    labels: xr.Dataset


@dataclasses.dataclass
class Plan:
    """How. See `calibrate`."""

    method: Method
    runs: int | None
    timeout: float | None
    failures: float

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise InputError(
                "The method must be EmulatedKME() or ESMDA(...), or another instance of "
                f"dafilter.calibration.Method, not {self.method!r:.60}. "
                "To use a filter, pass ESMDA(filter)."
            )
        if self.runs is not None:
            as_count(self.runs, "runs", least=4, most=1e8)
        if self.timeout is not None:
            as_number(self.timeout, "timeout", above=0)
        as_number(self.failures, "failures", least=0, most=1)


def carried_out(
    setup_for: Callable[[int], Setup], plan: Plan, seed: Seed, how: Execution
) -> xr.Dataset:
    """`setup_for` gets the seed, which may be that of an earlier try."""
    with contextlib.ExitStack() as stack:
        output = None if how.out is None else stack.enter_context(CalibrationOutput(how.out))
        last = output and output.begin(overwrite=how.overwrite, resume=how.resume)
        seed = whole_seed(last["settings"]["seed"] if last and seed is None else seed)
        study = _Study(setup_for(seed), plan, seed, output)
        if last:
            study.restore(last)
        try:
            with Interrupts([SIGINT, SIGTERM] if output else [SIGINT]):
                result = study.finished(how)
            if output is None:
                return result
            output.publish(result, study.checkpoint())
        except BaseException as error:
            if output is not None:
                output.say_how_to_go_on(error)
            raise
    return open_netcdf(output.path)


def rehearse(setup: Setup, plan: Plan, runs: int) -> None:
    """Plan the first round, and make a few of its runs. So few may all but one fail by chance."""
    study = _Study(setup, dataclasses.replace(plan, failures=1 - 0.5 / runs), 0, None)
    with computing():
        if study.has_proposed() and study.pending is not None:
            study.make_runs(study.pending[:runs], spare=runs)


def _behaviour_of(problem: Problem) -> dict[str, Array]:
    """Numbers that change with the prior and with the errors, however those were stated.

    They are rounded, so that the last digits of a library have no say.
    """
    latent = problem.prior.mean + np.linspace(-3, 3, 7)[:, None]
    predicted = trial_predictions(problem)
    with np.errstate(all="ignore"):
        laws = problem.laws_at(latent[[2, 4]])
        terms = np.vstack([density_terms(law, problem.y, predicted) for law in laws])
        return {
            "the prior's quantiles": problem.prior.values(latent).astype(np.float32),
            "the errors' density": terms.astype(np.float32),
        }


class _Study:
    def __init__(
        self, setup: Setup, plan: Plan, seed: int, output: CalibrationOutput | None
    ) -> None:
        self.setup, self.method, self.seed, self.output = setup, plan.method, seed, output
        problem = self.problem = setup.problem
        self.budget, p = plan.runs or plan.method.default_runs(problem), len(problem.y)
        size = 8.0 * (problem.prior.size + p)
        require_memory(
            size * (2 * self.budget + 8 * problem.members), "Keeping every run", "Lower `runs`"
        )
        nothing = Runs.none(problem.prior.size, p)
        self.runner = Runner(setup.simulator, p, nothing, output, plan.timeout, plan.failures)
        self.settings = describe(
            {"seed": seed, "members": problem.members, "method": plan.method, "y": problem.y}
            | setup.settings
        )
        self._timeout = plan.timeout
        self.watch = None
        if output is not None:
            watched = {key: value for key, value in setup.settings.items() if key != "prior"}
            self.watch = Watch(watched | {"method": plan.method} | _behaviour_of(problem))
        self.changes: list[str] = []  # to the simulator, whose effect on its old runs is not known
        self.state: Tree = {}
        self.misfits: list[Any] = []  # of each round's members
        self.pending: Array | None = None  # the latent of the round in hand

    def checkpoint(self) -> Tree:
        assert self.watch is not None
        own: Tree = {
            "settings": self.settings,
            "code": self.watch.stored(),
            "changes": self.changes,
        }
        own["runs"] = len(self.runner.runs)
        return own | {"method": self.state, "misfits": self.misfits, "pending": self.pending}

    def restore(self, last: Tree) -> None:
        assert self.output is not None
        require_same(last["settings"], self.settings, self.output.path)
        assert self.watch is not None
        changes = self.watch.changes_since(last["code"], self.output.path)
        self.state, self.misfits, self.pending = last["method"], last["misfits"], last["pending"]
        self.runner.runs = self.output.earlier(last["runs"], self.runner.runs)
        if (
            begun := last["runs"] + (0 if self.pending is None else len(self.pending))
        ) > self.budget:
            raise InputError(f"{begun} runs have been begun already. Give runs = {begun} or more.")
        kept = Runs.joined([self.runner.runs, *self.output.batches_from(last["runs"])])
        doubts = doubts_about(
            kept, changes, self.setup.simulator, self.problem, self._timeout, self.output.path
        )
        self.changes = list(dict.fromkeys([*last.get("changes", []), *doubts]))

    def finished(self, how: Execution) -> xr.Dataset:
        from tqdm import tqdm

        problem, runner = self.problem, self.runner
        shown = {"total": self.budget, "initial": len(runner.runs), "unit": "run", "leave": False}
        bar = tqdm(disable=None if how.progress else True, **shown)
        with worker_pool(how.workers, how.scheduler) as pool, computing(), bar:
            runner.pool, runner.report = pool and ModelPool(runner.simulator, *pool), bar.update
            while self.pending is not None or self.has_proposed():
                self._run_round()
            conclusion = self.method.conclude(problem, self.state, self._rng(1))
            prior = problem.prior.draw(problem.members, self._rng(0, 0))
        attributes = {
            "seed": self.seed,
            "budget": self.budget,
            "settings": json.dumps(self.settings),
        }
        attributes["method"] = type(self.method).__name__
        if self.changes:
            attributes["changes"] = "\n".join(self.changes)
        return result_of(
            problem, prior, conclusion, runner.runs, self.misfits, self.setup.labels, attributes
        )

    def _rng(self, use: int, number: int | None = None) -> np.random.Generator:
        """Each round has its own, so a checkpoint needs none."""
        return stream(
            self.seed, "calibration", len(self.misfits) if number is None else number, use
        )

    def has_proposed(self) -> bool:
        left = self.budget - len(self.runner.runs)
        self.pending = self.method.propose(self.problem, self.state, left, self._rng(0))
        if self.pending is not None and self.output is not None:
            self.output.checkpoint(self.checkpoint())
        return self.pending is not None

    def make_runs(self, latent: Array, spare: int) -> Array:
        prior = self.problem.prior
        labels = prior.names or [f"x[{k}]" for k in range(prior.size)]
        predicted = self.runner.round(len(self.misfits), prior.values(latent), spare, labels)
        return self.problem.admissible(predicted)

    def _run_round(self) -> None:
        problem, latent = self.problem, self.pending
        assert latent is not None
        spare = self.budget - len(self.runner.runs) - len(latent)
        spare = max(spare - self.method.reserved_runs(problem, self.state), 0)
        predicted = self.make_runs(latent, spare)
        self.method.absorb(problem, self.state, latent, predicted)
        self.misfits, self.pending = [*self.misfits, problem.misfits(latent, predicted)], None
