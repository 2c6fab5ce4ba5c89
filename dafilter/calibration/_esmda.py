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
from dafilter._support.arguments import Array, Mask, as_choice, as_count, as_vector
from dafilter._support.errors import InputError
from dafilter._tuning.auto import choice_in, choose_localisation
from dafilter._tuning.learned_localisation import (
    HALF_WIDTH,
    VERTICAL,
)
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._priors import even_normals
from dafilter.calibration._problem import Problem
from dafilter.filters import EnKF

_MOST_STEPS = 20  # if neither they nor the budget are given
_GROWTH = 3.0  # from one adaptive step to the next, when the budget is short
_LONGEST_STEP = (
    3.0  # the predictions' spread in units of the error, that one step can be trusted with
)
_JITTER = 0.15  # of the spread, for a member that takes the place of a failed one
_TRIAL_SIZES = 16  # for each parameter of an error law


class ESMDA(Method):
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

    It assimilates the data several times with inflated errors, and reruns the simulator in between.
    It is exact for a linear simulator with normal errors, and copes with any number of parameters.
    Each step costs a run for each member, and the posterior's own predictions one more if the budget
    allows. A member whose run fails is replaced by a near copy of another.

    Args:
        step: any filter, with its `localisation`. By default `EnKF()`.
        steps: how many equal ones; or the factors on the error variance, which are scaled so that
            their inverses add up to 1; or "adaptive", to size them by the misfit (Iglesias and Yang
            2021).
    """

    def __init__(
        self, step: AnalysisStep | None = None, steps: int | Sequence[float] | str = "adaptive"
    ) -> None:
        self.step, self.steps = EnKF() if step is None else as_step(step), steps
        self._shares: Array | None = None
        if isinstance(steps, str):
            as_choice(steps, "steps", ["adaptive"])
        elif np.ndim(steps) == 0:
            self._shares = np.ones(as_count(steps, "steps", most=10_000))
        elif (factors := as_vector(steps, "steps")).min() > 0:
            self._shares = 1 / factors
        else:
            raise InputError("The factors in `steps` must be above 0, as in [8, 4, 2, 2].")

    def begin(self, state: State, powers: Array) -> None:
        """Prepare `state`, so that another `Method` can hand over to this one.

        That method proposes one more round of members, and passes on every call from `absorb` on.
        `powers` (p,) tell how much of each datum's likelihood those members have seen, from 0 to 1.
        """
        state |= {"done": powers, "steps": 0, "log_evidence": 0.0, "was_hurried": False}
        state["is_linear"] = not powers.any()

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
            if runs_left < (needed := n * (1 if self._shares is None else len(self._shares))):
                raise InputError(
                    f"ES-MDA needs {needed} runs here, {n} for each step, but runs = {runs_left}. "
                    "Raise runs, or use fewer members or steps."
                )
            self.begin(state, np.zeros(len(problem.y)))
            return problem.prior.draw(n, rng)
        if runs_left < n or state["done"].min() == 1:
            return None
        return self._stepped(problem, state, runs_left // n, rng)[0]

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        state["scores"], state["predicted"] = latent, predicted

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        state, is_simulated = dict(state), state["done"].min() == 1
        latent, predicted = state["scores"], state["predicted"]
        if not is_simulated:
            latent, predicted = self._stepped(problem, state, 0, rng)
        elif not (is_whole := np.isfinite(predicted[:, 0])).all():
            # Others stand in, so that each member keeps its own predictions.
            spares = rng.permutation(np.flatnonzero(is_whole))
            rows = np.arange(len(latent))
            rows[~is_whole] = np.resize(spares, (~is_whole).sum())
            latent, predicted = latent[rows], predicted[rows]
        if problem.error_parameters:
            latent = _with_error_sizes(problem, latent, predicted, rng)
        doubt = "The budget forced a last step that was too long" if state["was_hurried"] else ""
        evidence = (
            state["log_evidence"]
            if state["is_linear"] and not problem.error_parameters
            else math.nan
        )
        return Conclusion(latent, predicted, is_simulated, evidence, doubt)

    def _stepped(
        self, problem: Problem, state: State, rounds: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The next latent members and an estimate of their predictions. `rounds` more can be run."""
        has_run = np.isfinite(state["predicted"][:, 0])
        latent = state["scores"][has_run]
        predicted = state["predicted"][has_run]
        law = _likeliest_law(problem, state, predicted, rng)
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
        """Of what is left of the likelihood, for this step."""
        if self._shares is not None:
            later = self._shares[state["steps"] :]
            return float(later[0] / later.sum()) if rounds and len(later) else 1.0
        misfits, half = 0.5 * (residuals**2).sum(axis=1), 0.5 * residuals.shape[1]
        wanted = min(max(half / misfits.mean(), math.sqrt(half / (misfits.var() + 1e-300))), 1.0)
        if not rounds and wanted < 1:
            spread = np.linalg.norm(residuals - residuals.mean(axis=0), 2) / math.sqrt(
                len(residuals)
            )
            state["was_hurried"] = bool(spread > _LONGEST_STEP) and not state["is_linear"]
        # Steps that grow no faster than this must still get to the end within the budget.
        return float(max(wanted, (_GROWTH - 1) / (_GROWTH ** min(rounds + 1, 100) - 1)))


def _is_linear(latent: Array, residuals: Array) -> bool:
    """As far as the data can tell. With few members for the parameters, that is not known."""
    if len(latent) < 5 * latent.shape[1]:
        return False
    x, z = latent - latent.mean(axis=0), residuals - residuals.mean(axis=0)
    return bool(((z - x @ np.linalg.lstsq(x, z)[0]) ** 2).sum(axis=1).mean() < 0.1)


def _residuals(law: ErrorLaw, y: Array, predicted: Array, powers: Array) -> tuple[Array, float]:
    """Those of a normal likelihood that stands in for the law's, raised to the `powers`."""
    likelihood, power = CheckedLikelihood(Trailing(0), law, y), float(powers.mean())
    residuals, constant = law.standardise(y, predicted)
    if is_gaussian_in_residuals(likelihood, predicted, residuals):
        return np.ascontiguousarray(residuals * np.sqrt(powers)), power * constant
    seen = gaussian_approximation(Precomputed(likelihood, predicted, predicted), predicted, power)
    return seen.residuals * np.sqrt(powers / power), seen.constant


def _refilled(members: Array, is_whole: Mask, rng: np.random.Generator) -> Array:
    if is_whole.all():
        return members
    result, mean = np.empty((len(is_whole), members.shape[1])), members.mean(axis=0)
    mixing = rng.standard_normal((len(result) - len(members), len(members)))
    result[is_whole] = members
    # Near another member, since a normal draw would leave a curved posterior.
    mixing *= _JITTER / np.sqrt(len(members) - 1)
    parents = np.resize(rng.permutation(len(members)), len(mixing))
    mixing[range(len(mixing)), parents] += np.sqrt(1 - _JITTER**2)
    result[~is_whole] = mean + mixing @ (members - mean)
    return result


def _weighed_sizes(
    problem: Problem, predicted: Array, each: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Trials, and their weights: for `each` member's predictions, or else for the ensemble's."""
    centre, width = (
        np.zeros(len(problem.error_parameters)),
        np.full(len(problem.error_parameters), 2.0),
    )
    count = _TRIAL_SIZES * len(centre) * (8 if each else 1)
    for _ in range(4):  # the trials close in on the mass
        trials = np.tile(problem.prior.mean, (count, 1))
        trials[:, problem.error_parameters] = centre + width * even_normals(count, len(centre), rng)
        own, laws = trials[:, problem.error_parameters], problem.laws_at(trials)
        logs = 0.5 * (((own - centre) / width) ** 2 - own**2).sum(axis=1)[:, None]
        if each:
            logs = logs - [density_terms(e, problem.y, predicted).sum(axis=1) for e in laws]
        else:
            seen = (_residuals(law, problem.y, predicted, np.ones(len(problem.y))) for law in laws)
            logs = logs + [[gaussian_log_evidence(z) - constant] for z, constant in seen]
        weights = np.array([normalised(np.ascontiguousarray(column))[0] for column in logs.T])
        centre = (overall := weights.mean(axis=0)) @ own
        width = np.maximum(1.5 * np.sqrt(overall @ (own - centre) ** 2), width / 5)
    return trials, weights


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
    result = latent.copy()
    result[:, problem.error_parameters] = trials[chosen.clip(max=len(trials) - 1)][
        :, problem.error_parameters
    ]
    return result
