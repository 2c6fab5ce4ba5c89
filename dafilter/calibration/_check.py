"""What all the real runs say of a method's conclusion, whichever method it was."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dafilter._storage.calibration_output import Runs
from dafilter._support.arguments import Array, Indices
from dafilter.calibration._discrepancy import Comparison
from dafilter.calibration._emulated_posterior import MOST_PARAMETERS, EmulatedPosterior, can_emulate
from dafilter.calibration._emulator import Fitting, scaled_errors
from dafilter.calibration._method import Conclusion, State
from dafilter.calibration._problem import Problem

_RUNS_PER_PARAMETER = 2  # below which an emulator could show nothing
_MOST_NEAR = 300  # runs from which predictions without a datum are estimated


class Known(NamedTuple):
    """Runs whose latent members are known, with all their outputs, and which of those have a datum."""

    points: Array  # where the prior is standard normal
    outputs: Array
    fitted: Indices


@dataclasses.dataclass(frozen=True)
class Checked:
    """A conclusion, with what the runs have shown.

    Attributes:
        outputs: (N, all), what the members predict, where there is no datum too.
        scope: what the discrepancy covers: "posterior", only the "fit", or "nothing".
        scatter: (p,), the standard deviation of a noisy simulator's own noise.
        information: (p, d), the precision that each datum gives each parameter, over the prior's.
    """

    conclusion: Conclusion
    outputs: Array
    scope: str
    scatter: Array | None = None
    information: Array | None = None


def can_keep_points(problem: Problem) -> bool:
    root = problem.prior.root
    return root is not None and len(root) <= MOST_PARAMETERS


def rows_with(table: Array, wanted: Array) -> Indices:
    """The last row of `table` that is each of the `wanted`, or −1."""
    rows = {row.tobytes(): number for number, row in enumerate(table)}
    return np.array([rows.get(row.tobytes(), -1) for row in wanted], np.intp)


def with_real_runs(
    conclusion: Conclusion, runs: Runs, rows: Indices, fitted: Indices, rng: np.random.Generator
) -> tuple[Conclusion, Array]:
    """With the predictions of the members' own runs, which are `rows`; and all their outputs.

    A member whose run has failed gives way to another.
    """
    outputs = np.where(rows[:, None] < 0, np.nan, runs.predicted[rows])
    has_run = np.isfinite(outputs[:, fitted[0]])
    if conclusion.is_simulated or (rows < 0).any() or not has_run.any():
        outputs[:, fitted] = conclusion.predicted
        return conclusion, outputs
    members = np.arange(len(rows))
    members[~has_run] = np.resize(rng.permutation(members[has_run]), (~has_run).sum())
    outputs = outputs[members]
    real = dataclasses.replace(
        conclusion,
        latent=conclusion.latent[members],
        predicted=outputs[:, fitted],
        is_simulated=True,
    )
    return real, outputs


def checked(
    problem: Problem, conclusion: Conclusion, outputs: Array, known: Known, rng: np.random.Generator
) -> Checked:
    """`outputs` are those of the members' own runs, and NaN where there were none."""
    is_measured = not math.isnan(conclusion.discrepancy)
    state = _state_about(problem, conclusion, known)
    if state is None:
        if is_measured or not conclusion.is_simulated:
            return Checked(conclusion, outputs, "posterior" if is_measured else "nothing")
        excess = _excess_in_fit(problem, conclusion)
        return Checked(dataclasses.replace(conclusion, discrepancy=excess), outputs, "fit")

    posterior = EmulatedPosterior(problem, state)
    members = problem.prior.to_white(conclusion.latent)
    scope = "posterior" if is_measured or conclusion.is_simulated else "nothing"
    if conclusion.is_simulated and not is_measured:
        comparison = Comparison(posterior, posterior.sample(len(members), rng), state)
        discrepancy = comparison.of_members(members, problem.admissible(conclusion.predicted))
        conclusion = dataclasses.replace(conclusion, discrepancy=discrepancy)
    if not conclusion.is_simulated:
        outputs = _with_blanks_estimated(outputs, members, known)
    return Checked(
        conclusion, outputs, scope, posterior.scatter_sizes(), _information(posterior, members)
    )


def prior_chance(problem: Problem, latent: Array) -> float:
    """How often data that the prior can explain would move the posterior's mean so far.

    For a linear simulator, the squared distance is about χ² with a degree for each informed direction.
    """
    if not can_keep_points(problem):
        return math.nan
    points = problem.prior.to_white(latent)
    left = points.var(axis=0, ddof=1).sum()
    informed = max(points.shape[1] - left, 1.0)
    square = (points.mean(axis=0) ** 2).sum() - 3 * left / len(
        points
    )  # less the members' own noise
    return float(special.chdtrc(informed + 1, max(square, 0.0)))


def _state_about(problem: Problem, conclusion: Conclusion, known: Known) -> State | None:
    """For an emulator about the members. None if the runs are too few for one."""
    size = known.points.shape[1]
    predicted = problem.admissible(known.outputs[:, known.fitted])
    if not size or len(predicted) < _RUNS_PER_PARAMETER * size or not can_emulate(predicted, size):
        return None
    members = problem.prior.to_white(conclusion.latent)
    mean = members.mean(axis=0)
    covariance = np.atleast_2d(np.cov(members.T))
    # Few members may lie in a plane, and collapsed ones in a point.
    floor = min(size / len(members), 1.0) ** 2 * np.diag(covariance) + 1e-20
    covariance = covariance + np.diag(floor)
    offsets = known.points - mean
    distances = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
    nearest_last = np.argsort(-distances, kind="stable")
    # Those that are no farther than the members count as the latest, which the emulator must fit.
    is_near = np.zeros(len(offsets), bool)
    is_near[nearest_last[-max(len(members), 40) :]] = True
    order = np.argsort(is_near, kind="stable")
    return {
        "points": known.points[order],
        "predicted": predicted[order],
        "latest": int(is_near.sum()),
        "mean": mean,
        "covariance": covariance,
    }


def _excess_in_fit(problem: Problem, conclusion: Conclusion) -> float:
    """In errors of the data. A true posterior's predictions vary by less than those."""
    law = problem.law_at(conclusion.latent.mean(axis=0))
    residuals = law.standardise(problem.y, problem.admissible(conclusion.predicted))[0]
    return float(max(np.sqrt(residuals.var(axis=0).mean()) - 1, 0.0))


def _information(posterior: EmulatedPosterior, members: Array) -> Array:
    """The mean square slope of each datum along each parameter. On a ring, mean slopes would cancel."""
    problem = posterior.problem
    root = problem.prior.root
    assert root is not None
    points = members[:30]
    predicted = posterior.predictions(points)
    errors = scaled_errors(problem, posterior.law, whitened=False)
    # Each row moves one parameter by its prior's deviation, and as far as can be no other.
    directions = np.linalg.pinv(root) * np.linalg.norm(root, axis=0)[:, None]
    columns = []
    for direction in directions:
        step = 0.1 * (members @ direction).std() / (direction @ direction + 1e-300) + 1e-9
        slopes = errors(predicted, posterior.predictions(points + step * direction)) / step
        columns.append((slopes**2).mean(axis=0))
    return np.nan_to_num(np.column_stack(columns))


def _with_blanks_estimated(outputs: Array, members: Array, known: Known) -> Array:
    blanks = np.setdiff1d(np.arange(outputs.shape[1]), known.fitted)
    # Earlier runs may lack some outputs, and a simulator may never give others.
    is_finite = np.isfinite(known.outputs)
    blanks = blanks[is_finite[:, blanks].any(axis=0)]
    succeeded = is_finite[:, [known.fitted[0], *blanks]].all(axis=1)
    if not len(blanks) or not can_emulate(known.outputs[succeeded][:, blanks], members.shape[1]):
        return outputs
    offsets = (known.points[succeeded] - members.mean(axis=0)) / (members.std(axis=0) + 1e-12)
    nearest = np.argsort((offsets**2).sum(axis=1), kind="stable")[: _MOST_NEAR + len(members.T)]
    values = known.outputs[succeeded][nearest][:, blanks]
    focal = np.arange(min(len(values), 40))
    scales = values[focal].std(axis=0) + 1e-300
    fitting = Fitting(
        known.points[succeeded][nearest], values, focal, lambda true, guess: (guess - true) / scales
    )
    outputs = outputs.copy()
    outputs[:, blanks] = fitting.best([np.eye(members.shape[1])], 1.0, 1e-7)(members)
    return outputs
