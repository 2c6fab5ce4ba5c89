"""One calibration, from its rounds to its result."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from signal import SIGINT, SIGTERM
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._core.error_law import density_terms
from dafilter._driver.restart.changes import Change, Watch, warn_of
from dafilter._driver.restart.identity import REMEDY, require_same
from dafilter._driver.run import Execution
from dafilter._driver.workers import worker_pool
from dafilter._forecasting.pool import ModelPool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._storage.archive import Tree
from dafilter._storage.calibration_output import CalibrationOutput, Runs
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import Array, Indices, Mask, Seed, as_count, as_number
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.settings import describe
from dafilter._support.streams import stream, whole_seed
from dafilter.calibration._check import (
    Checked,
    Known,
    can_keep_points,
    checked,
    rows_with,
    with_real_runs,
)
from dafilter.calibration._differences import data_differences, prior_differences
from dafilter.calibration._earlier import earlier_runs
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._method_checks import CheckedMethod
from dafilter.calibration._old_runs import OldRuns
from dafilter.calibration._problem import Problem, trial_predictions
from dafilter.calibration._queue import Queue
from dafilter.calibration._result import result_of
from dafilter.calibration._runner import Runner, screened
from dafilter.calibration._simulators import Simulator
from dafilter.diagnostics._calibrated import names_of_data
from dafilter.diagnostics._calibration_verdicts import calibration_verdicts

if TYPE_CHECKING:
    import xarray as xr

_PROPOSING = 0  # the uses of a round's random numbers
_CONCLUDING = 1
_CHECKING = 2


@dataclasses.dataclass
class Setup:
    """What is to be calibrated.

    Attributes:
        prior_description: of each of the prior's blocks, for the record and to compare on resuming.
        settings: what decides the simulator's results, for the same two ends.
        labels: further variables, coordinates and attributes for the result.
        is_fitted: of each of the simulator's outputs: it has a datum in the `problem`.
        completed: for runs whose one datum is their own evidence. It puts the result in terms of the
            real data. No emulator of predictions can check such runs, so their method must.
    """

    problem: Problem
    simulator: Simulator
    prior_description: Tree
    settings: Tree
    labels: xr.Dataset
    is_fitted: Mask
    completed: Callable[[xr.Dataset], xr.Dataset] | None = None


@dataclasses.dataclass
class Plan:
    """How it is to be calibrated. The attributes are arguments of `calibrate`."""

    method: Method
    runs: int | None
    timeout: float | None
    failures: float
    queue: str | PathLike[str] | None = None
    earlier: Any = None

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


def run_calibration(
    setup_for: Callable[[int], Setup], plan: Plan, seed: Seed, execution: Execution
) -> xr.Dataset:
    """`setup_for` gets the seed, which may be that of an earlier try."""
    result = _result_of_study(setup_for, plan, seed, execution)
    try:
        for verdict in calibration_verdicts(result):
            warnings.warn(f"{verdict.finding}. {verdict.remedy}", DafilterWarning, stacklevel=4)
    except DafilterWarning:  # the user has made it an error
        result.close()
        raise
    return result


def _result_of_study(
    setup_for: Callable[[int], Setup], plan: Plan, seed: Seed, execution: Execution
) -> xr.Dataset:
    if plan.queue is not None:
        _require_fit_for_queue(plan, execution)
    if execution.out is None:
        seed = whole_seed(seed)
        study = _Study(setup_for(seed), plan, seed, None)
        with Interrupts([SIGINT]), study.on_workers(execution):
            study.begin()
            return study.finish(execution.progress)

    with CalibrationOutput(execution.out) as output:
        checkpoint = output.begin(overwrite=execution.overwrite, resume=execution.resume)
        if checkpoint and seed is None:
            seed = checkpoint["settings"]["seed"]
        seed = whole_seed(seed)
        study = _Study(setup_for(seed), plan, seed, output)
        changes = study.restore(checkpoint) if checkpoint else []
        with Interrupts([SIGINT, SIGTERM]), study.on_workers(execution):
            if checkpoint:
                study.check_old_runs(changes)
            else:
                study.begin()
            with _advising_how_to_go_on(output):
                result = study.finish(execution.progress)
        with _advising_how_to_go_on(output):
            output.publish(result, study.checkpoint())
    return open_netcdf(output.path)


def _require_fit_for_queue(plan: Plan, execution: Execution) -> None:
    if execution.out is None:
        raise InputError("With a `queue`, the work is kept on disk between rounds. Give `out`.")
    if plan.timeout is not None or execution.workers != 1 or execution.scheduler is not None:
        raise InputError(
            "With a `queue`, dafilter makes no runs. Leave out `timeout`, `workers` and `scheduler`."
        )


@contextlib.contextmanager
def _advising_how_to_go_on(output: CalibrationOutput) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        output.say_how_to_go_on(error)
        raise


def dry_run(setup: Setup, plan: Plan, runs: int) -> tuple[Array, Array] | None:
    """Plan the first round, and make a few of its runs. So few may all but one fail by chance.

    Returns the data and those runs' predictions, unless a queue is to make them.
    """
    study = _Study(setup, dataclasses.replace(plan, failures=1.0, queue=None), 0, None)
    with computing():
        if plan.queue is None:
            study.begin()
        study.propose_round()
        if study.pending is None or plan.queue is not None:
            return None
        predicted = study.simulate(study.pending[:runs], spare=runs)
        study.runner.require_a_success()
    return setup.problem.y, predicted


class _Study:
    """A calibration under way.

    Attributes:
        state: all that the method has learned.
        misfits: of the members of each round that has ended.
        pending: the latent members of the round in hand, if there is one.
        checks: how many rounds have run a posterior, or are doing so. The method hears of none.
        points: of the latest runs, where the prior is standard normal. There are none if that has too
            many dimensions, and earlier releases kept none.
        doubts: reasons why old runs may not be those of the present simulator.
    """

    def __init__(
        self, setup: Setup, plan: Plan, seed: int, output: CalibrationOutput | None
    ) -> None:
        problem = setup.problem
        self.setup = setup
        self.problem = problem
        self.plan = plan
        self.method = CheckedMethod(plan.method, problem)
        self.seed = seed
        self.output = output
        self.budget = plan.runs or self.method.default_runs()
        self.state: State = {}
        self.misfits: list[Any] = []
        self.pending: Array | None = None
        self.checks = 0
        self.is_checking = False
        size = len(problem.prior.root) if can_keep_points(problem) else 0  # type: ignore[arg-type]
        self.points = np.zeros((0, size))
        self.doubts: list[str] = []
        self._runs_at_smaller_budget: int | None = None  # on a resume that has raised it

        outputs = len(setup.is_fitted)
        fitted = np.flatnonzero(setup.is_fitted)
        bytes_per_run = 8.0 * (problem.prior.size + outputs)
        copies = 2 * self.budget + 8 * problem.members
        require_memory(bytes_per_run * copies, "Keeping every run", "Lower `runs`")
        labels = problem.prior.names or [f"x[{k}]" for k in range(problem.prior.size)]
        self.runner = Runner(
            setup.simulator, labels, outputs, fitted, output, plan.timeout, plan.failures
        )
        if plan.queue is not None:
            folder = Path(plan.queue).expanduser()
            names = names_of_data(setup.labels)
            self.runner.queue = Queue(folder, setup.simulator, labels, outputs, names)
        if output is not None:
            output.expect_outputs(fitted, outputs)
        self._earlier = self._earlier_runs()
        self.settings = describe(
            {
                "seed": seed,
                "members": problem.members,
                "method": plan.method,
                "y": problem.y,
                "prior": setup.prior_description,
                **setup.settings,
                "earlier runs": None if plan.earlier is None else self._earlier[0].predicted,
            }
        )
        self._timeouts = _timeouts_in([self.settings, {"timeout": plan.timeout}])
        self._stored_timeouts: list[float] | None = None
        self._watch: Watch | None = None
        if output is not None:
            self._watch = Watch({**setup.settings, "method": plan.method, **_behaviour_of(problem)})

    @contextlib.contextmanager
    def on_workers(self, execution: Execution) -> Iterator[None]:
        with worker_pool(execution.workers, execution.scheduler) as pool, computing():
            if pool is not None:
                self.runner.pool = ModelPool(self.setup.simulator, *pool)
            yield

    def finish(self, progress: bool) -> xr.Dataset:
        """Run rounds until the method wants no more, and return the result."""
        from tqdm import tqdm

        with tqdm(
            total=self.budget,
            initial=len(self.runner.runs),
            unit="run",
            leave=False,
            disable=None if progress else True,  # None shows it only on a terminal
        ) as bar:
            self.runner.report = bar.update
            while True:
                if self.pending is None:
                    self.propose_round()
                if self.pending is None:
                    conclusion = self._conclusion()
                    self._propose_check(conclusion)
                if self.pending is None:
                    return self._result(conclusion)
                self._run_round(self.pending)

    def _earlier_runs(self) -> tuple[Runs, Array]:
        runs = self.runner.runs
        if self.plan.earlier is None:
            return runs, runs.values
        if not can_keep_points(self.problem):
            raise InputError(
                "The parameters are too many for earlier runs to help. Leave them out."
            )
        runs, latent = earlier_runs(
            self.plan.earlier,
            self.problem.prior,
            self.setup.is_fitted,
            names_of_data(self.setup.labels),
        )
        return screened(runs, self.runner.fitted), latent

    def begin(self) -> None:
        """Afresh, or from earlier runs."""
        if self.runner.queue is not None:
            self.runner.queue.require_empty()
        runs, latent = self._earlier
        if not len(runs):
            return
        predicted = self.problem.admissible(runs.predicted[:, self.runner.fitted])
        self.method.recall(self.state, latent, predicted)
        if self.plan.queue is None:
            old_runs = OldRuns(runs, [], self.runner, self.problem, "from the earlier runs")
            self.doubts += old_runs.check_predictions()

    def propose_round(self) -> None:
        runs_left = self.budget - len(self.runner.runs)
        rng = self._rng(len(self.misfits) - self.checks, _PROPOSING)
        self.pending = self.method.propose(self.state, runs_left, not self.misfits, rng)
        self._keep_pending()

    def _propose_check(self, conclusion: Conclusion) -> None:
        """Run the members that have no run yet, if the budget allows all of them."""
        if conclusion.is_simulated:
            return
        is_new = self._runs_of(conclusion.latent) < 0
        if 0 < is_new.sum() <= self.budget - len(self.runner.runs):
            self.pending = conclusion.latent[is_new]
            self.checks += 1
            self.is_checking = True
            self._keep_pending()

    def _keep_pending(self) -> None:
        if self.pending is not None and self.output is not None:
            self.output.checkpoint(self.checkpoint())

    def simulate(self, latent: Array, spare: int) -> Array:
        values = self.problem.prior.values(latent)
        predicted = self.runner.run_round(len(self.misfits), values, spare)
        return self.problem.admissible(predicted)

    def _run_round(self, latent: Array) -> None:
        spare = self.budget - len(self.runner.runs) - len(latent)
        if not self.is_checking:
            spare -= self.method.needed_runs(self.state)
        first = len(self.runner.runs)
        predicted = self.simulate(latent, max(spare, 0))
        misfits = self.problem.misfits(latent, predicted)
        if not self.is_checking:
            self.method.absorb(self.state, latent, predicted)
        if self.points.shape[1]:  # a member of a failed batch may have been run twice
            places = rows_with(self.problem.prior.values(latent), self.runner.runs.values[first:])
            self.points = np.vstack([self.points, self.problem.prior.to_white(latent)[places]])
        self.misfits.append(misfits)
        self.pending = None
        self.is_checking = False

    def _rng(self, round_number: int, use: int) -> np.random.Generator:
        """Each round has generators of its own, so a checkpoint need hold none."""
        return stream(self.seed, "calibration", round_number, use)

    def _runs_of(self, latent: Array) -> Indices:
        """The last run of each member, or −1."""
        return rows_with(self.runner.runs.values, self.problem.prior.values(latent))

    def _conclusion(self) -> Conclusion:
        if not self.misfits:
            raise InputError(
                f"{self.method.name} proposed no runs within a budget of {self.budget}. Raise runs."
            )
        rng = self._rng(len(self.misfits) - self.checks, _CONCLUDING)
        return self.method.conclude(self.state, rng)

    def _checked(self, conclusion: Conclusion) -> Checked:
        runs, fitted = self.runner.runs, self.runner.fitted
        rng = self._rng(len(self.misfits) - self.checks, _CHECKING)
        conclusion, outputs = with_real_runs(
            conclusion, runs, self._runs_of(conclusion.latent), fitted, rng
        )
        if self.setup.completed is not None:
            return Checked(
                conclusion, outputs, "posterior" if conclusion.is_simulated else "nothing"
            )
        earlier, latent = self._earlier
        points = self.points
        predicted = runs.predicted[len(runs) - len(points) :]
        if len(earlier):
            points = np.vstack([self.problem.prior.to_white(latent), points])
            predicted = np.vstack([earlier.predicted, predicted])
        return checked(self.problem, conclusion, outputs, Known(points, predicted, fitted), rng)

    def _result(self, conclusion: Conclusion) -> xr.Dataset:
        problem = self.problem
        remarks = [conclusion.remark]
        if len(self._earlier[0]):
            remarks.append(f"It has also learned from {len(self._earlier[0])} earlier runs")
        if len(self.runner.runs) == self._runs_at_smaller_budget:
            remarks.append(self._why_no_new_run())
        conclusion = dataclasses.replace(conclusion, remark=". ".join(filter(None, remarks)))
        # These are the members of the first round, if the method began with a draw from the prior.
        prior = problem.prior.draw(problem.members, self._rng(0, _PROPOSING))
        attributes = {
            "seed": self.seed,
            "budget": self.budget,
            "settings": json.dumps(self.settings),
            "method": self.method.name,
        }
        if self.doubts:
            attributes["changes"] = "\n".join(self.doubts)
        result = result_of(
            problem,
            prior,
            self._checked(conclusion),
            self.runner.runs,
            self.misfits,
            self.setup.is_fitted,
            self.setup.labels,
            attributes,
        )
        return result if self.setup.completed is None else self.setup.completed(result)

    def checkpoint(self) -> Tree:
        assert self._watch is not None
        return {
            "settings": self.settings,
            "y": self.problem.y,
            "budget": self.budget,
            "timeouts": self._timeouts,
            "code": self._watch.stored(),
            "changes": self.doubts,
            "runs": len(self.runner.runs),
            "method": self.state,
            "misfits": self.misfits,
            "pending": self.pending,
            "checks": self.checks,
            "is_checking": self.is_checking,
            "points": self.points,
            "is_fitted": self.setup.is_fitted,
        }

    def restore(self, checkpoint: Tree) -> list[Change]:
        """Refuses if the problem is another. Returns the changes that show in the user's own code."""
        assert self.output is not None
        assert self._watch is not None
        self._require_same_problem(checkpoint, self.output.path)
        changes = self._watch.changes_since(checkpoint["code"], self.output.path)
        self.state = checkpoint["method"]
        self.misfits = list(checkpoint["misfits"])
        self.pending = checkpoint["pending"]
        self.checks = checkpoint.get("checks", 0)
        self.is_checking = checkpoint.get("is_checking", False)
        self.points = checkpoint.get("points", self.points)
        self.doubts = list(checkpoint.get("changes", []))
        self._stored_timeouts = checkpoint.get("timeouts")
        self.runner.runs = self.output.earlier(checkpoint["runs"], self.runner.runs)

        begun: int = checkpoint["runs"]
        if self.pending is not None:
            begun += len(self.pending)
        if begun > self.budget:
            raise InputError(f"{begun} runs have been begun already. Give runs = {begun} or more.")
        stored_budget: int = checkpoint.get("budget", begun)  # earlier releases did not store it
        if self.budget > stored_budget:
            self._runs_at_smaller_budget = checkpoint["runs"]
        return changes

    def _require_same_problem(self, checkpoint: Tree, source: object) -> None:
        stored = checkpoint["settings"]
        stored_y = checkpoint.get("y", stored["y"])
        is_fitted = self.setup.is_fitted
        labels = self.setup.labels.isel(obs=is_fitted, missing_dims="ignore")
        differences = data_differences(stored_y, self.problem.y, labels)
        if not differences and not np.array_equal(
            checkpoint.get("is_fitted", is_fitted), is_fitted
        ):
            differences = ["other predictions without a datum are asked for"]
        # Another seed or size draws other members, which `require_same` puts down to their cause.
        if all(stored[key] == self.settings[key] for key in ("seed", "members")):
            differences += prior_differences(stored["prior"], self.settings["prior"])
        if differences:
            raise InputError(f"Cannot continue {source}: {listing(differences, 3)}. {REMEDY}")
        require_same(stored, self.settings, source)

    def check_old_runs(self, changes: list[Change]) -> None:
        """Repeat a few, where the new ones will run. They are outside the budget, and are not kept."""
        assert self.output is not None
        if self.runner.queue is not None:  # the simulator is not at hand
            edits = [change.sentence for change in changes]
            warn_of(edits, "Its old runs are used, unless you start afresh with an empty queue.")
            self.doubts = list(dict.fromkeys([*self.doubts, *edits]))
            return
        unfinished_round = self.output.batches_from(len(self.runner.runs))
        runs = Runs.joined([self.runner.runs, *unfinished_round])
        old_runs = OldRuns(runs, changes, self.runner, self.problem, self.output.path)
        doubts = old_runs.check_predictions()
        if changes or self._stored_timeouts != self._timeouts:
            doubts += old_runs.check_failures(self._timeouts)
        self.doubts = list(dict.fromkeys([*self.doubts, *doubts]))

    def _why_no_new_run(self) -> str:
        return (
            f"No new run was made, since {self.method.name} asks for none beyond its "
            f"{len(self.runner.runs)}: it has finished, or its next round does not fit into the budget"
        )


def _timeouts_in(settings: Any) -> list[float]:
    """Those of the calibration, of a program and of a model, however deep they lie."""
    if isinstance(settings, list):
        return [timeout for item in settings for timeout in _timeouts_in(item)]
    if not isinstance(settings, dict):
        return []
    timeouts = _timeouts_in(list(settings.values()))
    if isinstance(settings.get("timeout"), int | float):
        timeouts.append(settings["timeout"])
    return timeouts


def _behaviour_of(problem: Problem) -> dict[str, Array]:
    """Numbers that change with the prior and with the errors, however those were stated.

    They are rounded, so that the last digits of a library have no say.
    """
    latent = problem.prior.mean + np.linspace(-3, 3, 7)[:, None]
    predicted = trial_predictions(problem)
    with np.errstate(all="ignore"):
        laws = list(problem.laws_at(latent[[2, 4]]))
        terms = np.vstack([density_terms(law, problem.y, predicted) for law in laws])
        return {
            "the prior's quantiles": problem.prior.values(latent).astype(np.float32),
            "the errors' density": terms.astype(np.float32),
        }
