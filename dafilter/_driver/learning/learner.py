"""A run that may have something to learn first."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from signal import SIGINT
from typing import TYPE_CHECKING, Any

import numpy as np

from dafilter._core.auto import auto_noises
from dafilter._core.forcing import unnoted
from dafilter._core.model import ForecastModel
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning import correcting, trials
from dafilter._driver.learning.curves import curves_of
from dafilter._driver.learning.first_guess import PILOTS, piloted, rough_sizes
from dafilter._driver.learning.maximum import Maximum, maximum, passes_in_a_round
from dafilter._driver.learning.passes import OutOfPasses, Passes, raise_failure
from dafilter._driver.learning.record import Learned
from dafilter._driver.learning.sizes import ERROR, Elements, Values, elements_of, has_auto_error
from dafilter._driver.restart.description import description_of
from dafilter._driver.restart.identity import REMEDY
from dafilter._driver.run import Execution, Run
from dafilter._driver.workers import worker_pool
from dafilter._forecasting import whole_member
from dafilter._forecasting.correction.corrected import warn_of_other_model
from dafilter._forecasting.correction.correction import Correction
from dafilter._forecasting.pool import ModelPool
from dafilter._numerics.computing import computing
from dafilter._numerics.interrupts import Interrupts
from dafilter._series.observations import TABLES, Flag, Observations
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree
from dafilter._storage.kept_passes import KeptPasses
from dafilter._storage.output import FileOutput
from dafilter._storage.reading import open_netcdf
from dafilter._support.arguments import Array, Indices, as_count
from dafilter._support.clock import Time, is_date, model_time, show_time
from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.settings import describe

if TYPE_CHECKING:
    import xarray as xr

_FEWEST_CYCLES = 10
_VALUES_FOR_A_SIZE = 10
_ROUNDS = 14  # of a search, in the default budget


def has_anything_to_learn(model: ForecastModel, observations: Observations | None = None) -> bool:
    if not isinstance(model, ForecastModel):  # the run says what is wrong
        return False
    if trials.needs_correction(model) or auto_noises(inner_model(model)):
        return True
    return observations is not None and has_auto_error(observations)


class Learner:
    """`run_for` makes the run of a problem in which nothing is left to learn."""

    def __init__(
        self,
        filtering: Filtering,
        until: Time,
        budget: int | None,
        run_for: Callable[[Filtering], Run],
    ) -> None:
        self._filtering = filtering
        self._run_for = run_for
        self._until = until
        self._budget = None if budget is None else as_count(budget, "learn_passes")
        self._learns = has_anything_to_learn(filtering.model, filtering.observations)
        self._corrects = trials.needs_correction(filtering.model)
        if not self._learns and (until is not None or budget is not None):
            key = "learn_passes" if until is None else "learn_until"
            message = f'{key} has no effect, since no size is "auto" and no correction is learned.'
            warnings.warn(message, DafilterWarning, stacklevel=4)

    def execute(self, how: Execution) -> xr.Dataset:
        if not self._learns:
            return self._run_for(self._filtering).execute(how)
        if how.out is None:
            return self._run_with(self._learned(how, None)).execute(how)
        with FileOutput(how.out) as output:
            output.begin(overwrite=how.overwrite, resume=how.resume)
            if output.last is None:
                run = self._run_with(self._learned(how, output))
            else:
                run = self.run_as_in(output.last["header"], output.path, is_resumed=True)
            run.into_file(output, how)
        return open_netcdf(output.path)

    def trial_run(self) -> Run:
        """With rough sizes and no correction, for checks."""
        if not self._learns:
            return self._run_for(self._filtering)
        return self._run_for(trials.applied(self._filtering, {"sizes": self._rough_sizes()}))

    def run_as_in(self, header: Tree, source: object, is_resumed: bool = False) -> Run:
        """With what a stored run has learned."""
        if not self._learns:
            return self._run_for(self._filtering)
        learned = Learned.stored_in(header)
        if learned is None or (self._corrects and not learned.judged):
            remedy = REMEDY if is_resumed else "Run the case as it is now, and forecast from that."
            raise InputError(
                f'{source} was made without the "auto" or the correction that is asked for. {remedy}'
            )
        if self._corrects and learned.correction and not is_resumed:  # a resume refuses any change
            model = inner_model(self._filtering.model)
            warn_of_other_model(Correction.restored(learned.correction, model), model)
        if is_resumed:
            for key, now in self._asked().items():
                if learned.asked[key] != now:
                    change = f"{key} was {learned.asked[key]} and is now {now}"
                    raise InputError(f"Cannot continue {source}: {change}. {REMEDY}")
        run = self._run_with(learned)
        constants = run.header["constants"]
        for name, stored in header["constants"].items():  # newer readings must not move them
            if name in constants and len(stored["values"]) == len(constants[name]["values"]):
                constants[name] = constants[name] | {"values": stored["values"]}
        return run

    def cost(self) -> str:
        """In a sentence. It is empty if there is nothing to learn."""
        if not self._learns:
            return ""
        parts = [f"{self._size_count} size(s)"] if self._size_count else []
        parts += ["a correction"] * self._corrects
        times = self._record().observations.times
        return (
            f"Learning {' and '.join(parts)} takes up to {self._allowed()} passes of the filter over "
            f"{len(times)} times. Set learn_passes to change that."
        )

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self._filtering.model)

    @functools.cached_property
    def _elements(self) -> dict[str, Elements]:
        return elements_of(self._filtering, self._layout)

    @property
    def _size_count(self) -> int:
        return sum(len(own.groups) for own in self._elements.values())

    def _asked(self) -> Tree:
        return {"learn_until": describe(self._until), "learn_passes": self._budget}

    def _rough_sizes(self) -> Values:
        record = self._record(is_checked=False)
        members = whole_member.masked_prior(self._layout, record.prior).members
        if members.shape[1] < self._layout.own:
            self._layout.require_members(members.shape)
        return rough_sizes(record, self._elements, members)

    def _allowed(self) -> int:
        """The budget of passes."""
        searches = bool(self._size_count) * (1 + self._corrects)
        a_round = passes_in_a_round(self._size_count)
        screens = self._filtering.observations.outlier_threshold is not None
        if self._budget is None:
            of_sizes = searches * (PILOTS + _ROUNDS * a_round)
            return of_sizes + self._corrects * correcting.MOST_PASSES + screens
        least = bool(searches) * (PILOTS + 7 + a_round) + 4 * self._corrects + screens
        if self._budget < least:
            raise InputError(f"learn_passes = {self._budget} is too few. Give {least} or more.")
        return self._budget

    def _record(self, is_checked: bool = True) -> Filtering:
        """The problem with only the observations that may be learned from."""
        observations = self._filtering.observations
        where = "The record"
        if self._until is not None:
            if observations.clock is not None and not is_date(self._until):
                raise InputError(
                    f"learn_until = {self._until} is a number, but the observations have dates. Give "
                    "a date, such as 2024-03-01."
                )
            until = model_time(self._until, observations.clock)
            slack = 1e-9 * max(abs(observations.times[[0, -1]]))
            observations = observations[
                : np.searchsorted(observations.times, until + slack, "right")
            ]
            where += f" up to learn_until = {show_time(until, observations.clock)}"
        is_used = observations.flags() == Flag.USED
        cycles = int(is_used.any(axis=1).sum())
        if self._filtering.window is not None and cycles:
            cycles = min(cycles, int(np.ptp(observations.times) / self._filtering.window) + 1)
        least = correcting.FEWEST_CYCLES if self._corrects else _FEWEST_CYCLES
        values = _VALUES_FOR_A_SIZE * self._size_count
        if cycles < 1 or (is_checked and (cycles < least or is_used.sum() < values)):
            raise InputError(
                f"{where} is too short to learn from: it has {is_used.sum()} values at {cycles} "
                f"times, and needs {max(values, least)} at {least}. Give more data, or "
                + (
                    "leave the correction out."
                    if cycles < least and self._corrects
                    else 'numbers for "auto".'
                )
            )
        if ERROR in self._elements and observations.variances is not None:
            is_auto = self._elements[ERROR].is_auto
            if observations.sensors is not None:
                is_auto = is_auto[observations.sensors]
            if not (is_used & is_auto & np.isnan(observations.variances)).any():
                raise InputError(
                    'The error is "auto", but each observation has an error of its own, which takes '
                    "its place. Leave out one of the two."
                )
        return dataclasses.replace(self._filtering, observations=observations)

    def _run_with(self, learned: Learned) -> Run:
        trial = {"sizes": learned.values(self._elements), "correction": learned.correction}
        run = self._run_for(trials.applied(self._filtering, trial))
        run.header = learned.described(
            run.header, self._filtering, self._elements, run.stepper.layout
        )
        return run

    def _learned(self, how: Execution, output: FileOutput | None) -> Learned:
        with warnings.catch_warnings(action="ignore", category=DafilterWarning):
            self.trial_run()  # a slip in the other arguments should not wait for the passes
        record = self._record()
        learned = Learned(float(record.observations.times[-1]), self._asked())
        model = inner_model(record.model)
        trial: Tree = {"is_held": any(target != ERROR for target in self._elements)}
        is_finished = True
        found = None
        with self._passes(record, how, output) as passes:
            budget = passes.budget
            if self._size_count:
                # The correction must not find the budget spent.
                passes.budget -= self._corrects * min(correcting.MOST_PASSES, max(budget // 3, 4))
                trial["sizes"] = piloted(passes, record, self._elements, self._rough_sizes(), trial)
                found = self._search(passes, trial)
                passes.budget = budget
            if self._corrects:
                if record.observations.outlier_threshold is not None and "left_out" not in trial:
                    trial["left_out"] = _outliers(passes, trial)
                judged = correcting.judged_correction(passes, trial | {"is_held": False}, model)
                learned.correction = trial["correction"] = judged.stored
                learned.judged = {k: x for k, x in judged._asdict().items() if k != "stored"}
                if judged.stored:
                    correction = Correction.restored(judged.stored, model)
                    learned.judged["curves"] = curves_of(correction)
                is_finished = judged.is_finished
            if learned.correction and found is not None:  # less is left for the noise to explain
                try:
                    trial["sizes"] = piloted(passes, record, self._elements, trial["sizes"], trial)
                    found = self._search(passes, trial)
                except OutOfPasses:
                    is_finished = False
        learned.passes = passes.count
        if found is not None:
            learned.note_sizes(record, self._elements, trial["sizes"], found)
        if not is_finished or (found is not None and not found.is_finished):
            finding = f"The learning had not settled after {passes.count} passes"
            learned.verdicts.append(["learning-unfinished", finding, "Raise learn_passes."])
        for _, finding, remedy in learned.verdicts:
            warnings.warn(f"{finding}. {remedy}", DafilterWarning, stacklevel=5)
        return learned

    def _search(self, passes: Passes, trial: Tree) -> Maximum:
        """Puts the best sizes into the `trial`, and any outliers that they show."""
        if self._filtering.observations.outlier_threshold is None:
            return self._best_sizes(passes, trial)
        found = None
        with contextlib.suppress(OutOfPasses):
            for _ in range(2):  # the first sizes may have been swollen by the outliers
                places = _outliers(passes, trial)
                if found is None or not np.array_equal(places, trial["left_out"]):
                    trial["left_out"] = places
                    found = self._best_sizes(passes, trial)
        if found is None:
            raise OutOfPasses
        return found

    def _best_sizes(self, passes: Passes, trial: Tree) -> Maximum:
        start = trial["sizes"]
        groups = [group for own in self._elements.values() for group in own.groups]

        def values_at(point: Array) -> Values:
            values = {target: sizes.copy() for target, sizes in start.items()}
            for group, factor in zip(groups, np.exp(point), strict=True):
                values[group.target][group.indices] *= factor
            return values

        def evaluate(points: Sequence[Array]) -> list[Array | None]:
            made = passes.make(trials.evidence, [trial | {"sizes": values_at(x)} for x in points])
            cycles = [None if result is None else result["evidence"] for result in made]
            return [x if x is not None and np.isfinite(x).all() else None for x in cycles]

        found = maximum(evaluate, np.array([group.target != ERROR for group in groups]))
        if found is None:
            raise_failure(passes, trials.evidence, trial, "No size can be learned")
        trial["sizes"] = values_at(found.point)
        return found

    @contextlib.contextmanager
    def _passes(
        self, record: Filtering, how: Execution, output: FileOutput | None
    ) -> Iterator[Passes]:
        from tqdm import tqdm

        budget = self._allowed()
        if how.progress:
            print(self.cost(), flush=True)
        kept = None if output is None else KeptPasses(output, _digest_of(record), record.seed)
        hidden = None if how.progress else True  # None shows the bar only on a terminal
        with (
            Interrupts([SIGINT]),
            worker_pool(how.workers, how.scheduler) as workers,
            computing(),
            tqdm(total=budget, unit="pass", leave=False, disable=hidden) as bar,
        ):
            pool = workers and ModelPool(record, *workers)
            try:
                yield Passes(record, budget, kept, pool, bar.update)
            except OutOfPasses:
                raise InputError(
                    f"{budget} passes are too few, since some of them failed. Raise learn_passes."
                ) from None
            except KeyboardInterrupt as error:
                if output is not None:
                    error.add_note(
                        f"The passes so far are safe in {output.journal}; --resume goes on."
                    )
                raise


def _outliers(passes: Passes, trial: Tree) -> Indices:
    """As the run itself would find them."""
    screening = {key: x for key, x in trial.items() if key not in ("left_out", "is_held")}
    (flagged,) = passes.make(trials.outliers, [screening])
    return np.zeros(0, np.intp) if flagged is None else np.asarray(flagged["places"])


def _digest_of(record: Filtering) -> str:
    """Of all that decides a pass, so that one of another problem is never taken for it."""
    observations = record.observations
    forcing = inner_model(record.model).forcing
    tables: dict[str, Any] = {name: getattr(observations, name) for name in ("times", *TABLES)}
    tables |= {"start": observations.start, "clock": str(observations.clock)}
    if forcing is not None:
        tables["forcing"] = [forcing.times, unnoted(forcing.series), forcing.interpolation]
        tables["perturbations"] = str(Layout(record.model).perturbations)
    parts = {**vars(record), "prior": getattr(record.prior, "members", record.prior), **tables}
    parts["time"] = str(record.time)
    parts["weights"] = getattr(record.prior, "log_weights", None)
    return hashlib.sha256(json.dumps(description_of(parts), sort_keys=True).encode()).hexdigest()
