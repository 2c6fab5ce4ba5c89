"""The ensemble smoother with multiple data assimilation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dafilter._analysis.augmentation import augmented, plain_columns
from dafilter._analysis.update import apply
from dafilter._analysis.within import as_step
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import CheckedLikelihood
from dafilter._core.step import AnalysisStep, localised_by
from dafilter._likelihoods.gaussian_approximation import (
    gaussian_approximation,
    is_gaussian_in_residuals,
)
from dafilter._likelihoods.precomputed import Precomputed
from dafilter._likelihoods.trailing import Trailing
from dafilter._likelihoods.white_noise import WhiteNoise
from dafilter._numerics.kalman import gaussian_log_evidence
from dafilter._numerics.weights import normalised, resample
from dafilter._support.arguments import Array, Indices, Mask, as_choice, as_count, as_vector
from dafilter._support.errors import InputError
from dafilter._tuning.auto import choice_in, choose_localisation
from dafilter._tuning.learned_localisation import (
    HALF_WIDTH,
    VERTICAL,
)
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.calibration._scatter import WithScatter, repeats_of, scatter_in
from dafilter.filters import EnKF

_MOST_STEPS = 20  # if neither they nor the budget are given
_GROWTH = 3.0  # from one adaptive step to the next, when the budget is short
_LONGEST_STEP = 3.0  # the spread of the predictions, in errors, that one step can be trusted with
_JITTER = 0.15  # of the spread, for a member that takes the place of a failed one
_REPEATS = 10
_TRIAL_SIZES = 16  # for each parameter of an error law


class ESMDA(Method):
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    It assimilates the data several times with inflated errors, and reruns the simulator in between.
    It is exact for a linear simulator with normal errors, and copes with any number of parameters.
    Each step costs a run for each member, and so does the check of the posterior. Adaptive
    steps count a noisy simulator's scatter, if the budget allows eight rounds.
    A member whose run fails is replaced by a near copy of another.

    Args:
        step: any filter, with its `localisation`. By default `EnKF()`.
        steps: how many equal ones; or the factors on the error variance, which are scaled so that
            their inverses add up to 1; or "adaptive", to size them by the misfit (Iglesias and Yang
            2021).
    """

    def __init__(
        self, step: AnalysisStep | None = None, steps: int | Sequence[float] | str = "adaptive"
    ) -> None:
        self.step = EnKF() if step is None else as_step(step)
        self.steps = steps
        self._shares: Array | None = None  # of the likelihood, for each step; None if they adapt
        if isinstance(steps, str):
            as_choice(steps, "steps", ["adaptive"])
        elif np.ndim(steps) == 0:
            self._shares = np.ones(as_count(steps, "steps", most=10_000))
        else:
            factors = as_vector(steps, "steps")
            if not factors.min() > 0:
                raise InputError("The factors in `steps` must be above 0, as in [8, 4, 2, 2].")
            self._shares = 1 / factors

    def default_runs(self, problem: Problem) -> int:
        return problem.members * (3 + (_MOST_STEPS if self._shares is None else len(self._shares)))

    def reserved_runs(self, problem: Problem, state: State) -> int:
        steps = 0 if self._shares is None else len(self._shares)
        return problem.members * max(steps - state["steps"] - 1, 0)

    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        n = problem.members
        if "done" not in state:
            needed = n * (1 if self._shares is None else len(self._shares))
            if runs_left < needed:
                raise InputError(
                    f"ES-MDA needs {needed} runs here, {n} for each step, but runs = {runs_left}. "
                    "Raise runs, or use fewer members or steps."
                )
            state |= {"done": np.zeros(len(problem.y)), "steps": 0, "log_evidence": 0.0}
            state |= {"was_hurried": False, "is_linear": True}
            return problem.prior.draw(n, rng)
        if runs_left < n or state["done"].min() == 1:
            return None
        repeats = self._repeats(problem, state, runs_left)
        members = self._stepped(problem, state, (runs_left - repeats) // n, rng)[0]
        if state["is_linear"]:
            return members
        return np.vstack([members, repeats_of(members[:repeats])])

    def _repeats(self, problem: Problem, state: State, runs_left: int) -> int:
        """They show whether the simulator is noisy. An estimated error takes its noise up anyway."""
        n = problem.members
        is_wanted = self._shares is None and not problem.error_parameters
        if not is_wanted or "repeats" in state or runs_left < 6 * n:
            return 0
        return min(n, _REPEATS)

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        n = problem.members
        state["scores"] = latent[:n]  # checkpoints know the latent members by this name
        state["predicted"] = predicted[:n]
        if len(latent) > n:
            state["repeats"] = [predicted[: len(latent) - n], predicted[n:]]

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        state = dict(state)  # a larger budget must be able to go on from the original
        is_simulated = state["done"].min() == 1
        if is_simulated:
            rows = _rows_that_ran(state["predicted"], rng)
            latent = state["scores"][rows]
            predicted = state["predicted"][rows]
        else:
            latent, predicted = self._stepped(problem, state, 0, rng)
        log_evidence = math.nan
        if problem.error_parameters:
            latent = _with_error_sizes(problem, latent, predicted, rng)
        elif state["is_linear"]:
            log_evidence = state["log_evidence"]
        doubt = "The budget forced a last step that was too long" if state["was_hurried"] else ""
        return Conclusion(latent, predicted, is_simulated, log_evidence, doubt)

    def _stepped(
        self, problem: Problem, state: State, rounds: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The next latent members and an estimate of their predictions. `rounds` more can be run."""
        has_run = np.isfinite(state["predicted"][:, 0])
        latent = state["scores"][has_run]
        predicted = state["predicted"][has_run]
        law = _likeliest_law(problem, state, predicted, rng)
        if "repeats" in state:
            law = _with_scatter(problem, law, state["repeats"], latent, predicted)
        rest = 1 - state["done"]  # of each datum's likelihood
        remaining = law.standardise(problem.y, predicted)[0] * np.sqrt(rest)
        state["is_linear"] = state["is_linear"] and _is_linear(latent, remaining)
        share = self._share(state, remaining, rounds)
        residuals, constant = _residuals(law, problem.y, predicted, share * rest)

        # The predictions are updated too, as an estimate in case no further round can be run.
        is_logged = problem.is_positive
        transformed = np.where(is_logged, np.log(np.where(is_logged, predicted, 1.0)), predicted)
        size = latent.shape[1]
        step = self._localised(problem, state, latent, remaining)
        joint, likelihood = self._augmented(problem, latent, transformed, residuals)
        posterior = apply(step, joint, likelihood, rng, state_size=size).ensemble
        members = posterior.members[:, : size + len(problem.y)]
        if posterior.log_weights is not None:
            members = members[resample(posterior.weights, rng)]
        members = _refilled(members, has_run, rng)

        state["steps"] += 1
        state["done"] = np.ones(len(problem.y)) if share == 1 else state["done"] + share * rest
        state["log_evidence"] += gaussian_log_evidence(residuals) - constant
        transformed = members[:, size:]
        estimate = np.where(is_logged, np.exp(np.where(is_logged, transformed, 0.0)), transformed)
        return members[:, :size], estimate

    def _augmented(
        self, problem: Problem, latent: Array, predicted: Array, residuals: Array
    ) -> tuple[Ensemble, CheckedLikelihood]:
        """The members followed by their predictions and residuals, and a likelihood of the last."""
        positions = problem.positions
        places = None if positions is None else np.vstack([positions, positions])
        columns = plain_columns(np.hstack([predicted, residuals]), places)
        joint = augmented(Ensemble(latent), problem.prior.space, columns, self.step)
        operator = Trailing(latent.shape[1] + predicted.shape[1])
        operator.positions = positions
        return joint, CheckedLikelihood(operator, WhiteNoise(), np.zeros(len(problem.y)))

    def _localised(
        self, problem: Problem, state: State, latent: Array, remaining: Array
    ) -> AnalysisStep:
        """A half-width is learned once, from the `remaining` residuals, which all steps share out.

        Later steps bring no new sample, and the updates themselves add far correlations.
        """
        if self.step.localisation != "auto":
            return self.step
        joint, likelihood = self._augmented(problem, latent, remaining, remaining)
        if HALF_WIDTH not in state:
            learned = choose_localisation(joint, likelihood, latent.shape[1]).learned
            state |= {key: float(learned[key]) for key in (HALF_WIDTH, VERTICAL) if key in learned}
        choice = choice_in(state, joint)
        if choice.is_by_correlation:
            return self.step
        return localised_by(self.step, choice.half_widths)

    def _share(self, state: State, residuals: Array, rounds: int) -> float:
        """The share of what is left of the likelihood that this step takes."""
        if self._shares is not None:
            later = self._shares[state["steps"] :]
            if not rounds or not len(later):
                return 1.0
            return float(later[0] / later.sum())
        # The data misfit controller of Iglesias and Yang (2021).
        misfits = 0.5 * (residuals**2).sum(axis=1)
        expected = 0.5 * residuals.shape[1]
        by_mean = expected / misfits.mean()
        by_variance = math.sqrt(expected / (misfits.var() + 1e-300))
        wanted = min(max(by_mean, by_variance), 1.0)
        if not rounds and wanted < 1:  # the schedule is cut short
            anomalies = residuals - residuals.mean(axis=0)
            spread = np.linalg.norm(anomalies, 2) / math.sqrt(len(residuals))
            state["was_hurried"] = bool(spread > _LONGEST_STEP) and not state["is_linear"]
        # Steps that grow no faster than this must still get to the end within the budget.
        least = (_GROWTH - 1) / (_GROWTH ** min(rounds + 1, 100) - 1)
        return float(max(wanted, least))


def _with_scatter(
    problem: Problem, law: ErrorLaw, repeats: list[Array], latent: Array, predicted: Array
) -> ErrorLaw:
    """Small steps would average a simulator's noise away, so it must be inflated as the error is."""
    draws = scatter_in(problem, law, *repeats)
    if draws is None:
        return law
    count, size = latent.shape
    if count >= 5 * size:  # what the parameters do not explain tells far more than the few repeats
        x = latent - latent.mean(axis=0)
        z = predicted - predicted.mean(axis=0)
        draws = (z - x @ np.linalg.lstsq(x, z)[0]) * np.sqrt(count / (count - size - 1))
    typical = np.median(predicted, axis=0) + 0 * draws
    return WithScatter(problem, law, typical, problem.admissible(typical + draws))


def _is_linear(latent: Array, residuals: Array) -> bool:
    """As far as the data can tell. With few members for the parameters, that is not known."""
    if len(latent) < 5 * latent.shape[1]:
        return False
    x = latent - latent.mean(axis=0)
    z = residuals - residuals.mean(axis=0)
    unexplained = z - x @ np.linalg.lstsq(x, z)[0]
    return bool((unexplained**2).sum(axis=1).mean() < 0.1)


def _residuals(law: ErrorLaw, y: Array, predicted: Array, powers: Array) -> tuple[Array, float]:
    """Those of the Gaussian approximation to the likelihood, raised to the `powers`."""
    likelihood = CheckedLikelihood(Trailing(0), law, y)
    power = float(powers.mean())
    residuals, constant = law.standardise(y, predicted)
    if is_gaussian_in_residuals(likelihood, predicted, residuals):
        return np.ascontiguousarray(residuals * np.sqrt(powers)), power * constant
    normal = gaussian_approximation(Precomputed(likelihood, predicted, predicted), predicted, power)
    return normal.residuals * np.sqrt(powers / power), normal.constant


def _rows_that_ran(predicted: Array, rng: np.random.Generator) -> Indices:
    """Each member's own row, or another's if its run failed, so that every one has true predictions."""
    has_run = np.isfinite(predicted[:, 0])
    rows = np.arange(len(predicted))
    if not has_run.all():
        rows[~has_run] = np.resize(rng.permutation(np.flatnonzero(has_run)), (~has_run).sum())
    return rows


def _refilled(members: Array, has_run: Mask, rng: np.random.Generator) -> Array:
    """With a new member in the place of each that failed.

    It lies near one of the others, since a normal draw would leave a curved posterior.
    """
    if has_run.all():
        return members
    failed = len(has_run) - len(members)
    mixing = rng.standard_normal((failed, len(members)))
    mixing *= _JITTER / np.sqrt(len(members) - 1)
    parents = np.resize(rng.permutation(len(members)), failed)
    mixing[range(failed), parents] += np.sqrt(1 - _JITTER**2)
    mean = members.mean(axis=0)
    result = np.empty((len(has_run), members.shape[1]))
    result[has_run] = members
    result[~has_run] = mean + mixing @ (members - mean)
    return result


def _weighed_sizes(
    problem: Problem, predicted: Array, each: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Importance sampling of the error law's parameters.

    Returns the trials, and a row of weights for `each` member's predictions, or else one for all.
    """
    columns = problem.error_parameters
    centre = np.zeros(len(columns))
    width = np.full(len(columns), 2.0)
    count = _TRIAL_SIZES * len(columns) * (8 if each else 1)
    for _ in range(4):  # the trials close in on the mass
        trials = np.tile(problem.prior.mean, (count, 1))
        trials[:, columns] = centre + width * even_normals(count, len(columns), rng)
        sizes = trials[:, columns]
        prior_over_proposal = 0.5 * (((sizes - centre) / width) ** 2 - sizes**2).sum(axis=1)
        fits = [
            _log_likelihoods(law, problem.y, predicted, each) for law in problem.laws_at(trials)
        ]
        log_weights = prior_over_proposal[:, None] + fits
        weights = np.array([normalised(np.ascontiguousarray(row))[0] for row in log_weights.T])
        overall = weights.mean(axis=0)
        centre = overall @ sizes
        width = np.maximum(1.5 * np.sqrt(overall @ (sizes - centre) ** 2), width / 5)
    return trials, weights


def _log_likelihoods(law: ErrorLaw, y: Array, predicted: Array, each: bool) -> Array:
    """Of `each` member, or else the ensemble's evidence."""
    if each:
        return -density_terms(law, y, predicted).sum(axis=1)
    residuals, constant = _residuals(law, y, predicted, np.ones(len(y)))
    return np.array([gaussian_log_evidence(residuals) - constant])


def _likeliest_law(
    problem: Problem, state: State, predicted: Array, rng: np.random.Generator
) -> ErrorLaw:
    """No correlation tells of an error's size, so that is taken from the evidence at each step."""
    if not problem.error_parameters:
        return problem.law_at(problem.prior.mean)
    trials, weights = _weighed_sizes(problem, predicted, False, rng)
    law = problem.law_at(weights[0] @ trials)
    variance = law.variance(np.maximum(predicted.mean(axis=0), problem.y)) + 0 * problem.y
    variance = variance.clip(1e-200, 1e200)  # that of withheld data is infinite
    if "variance" in state:  # what was assimilated with larger errors counts for less
        state["done"] = (state["done"] * variance / state["variance"]).clip(max=0.95)
    state["variance"] = variance
    return law


def _with_error_sizes(
    problem: Problem, latent: Array, predicted: Array, rng: np.random.Generator
) -> Array:
    trials, weights = _weighed_sizes(problem, predicted, True, rng)
    chosen = (weights.cumsum(axis=1) < rng.random((len(latent), 1))).sum(axis=1)
    columns = problem.error_parameters
    result = latent.copy()
    result[:, columns] = trials[chosen.clip(max=len(trials) - 1)][:, columns]
    return result
