"""The method of calibration for runs that give only a noisy log evidence."""

from __future__ import annotations

import math

import numpy as np

from dafilter._numerics.weights import normalised
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError
from dafilter.calibration._cloud import herd, radius_holding, sample_density
from dafilter.calibration._discrepancy import Moments
from dafilter.calibration._evidence_surface import Surface
from dafilter.calibration._failures import log_chance_of_success
from dafilter.calibration._method import Conclusion, Method, State
from dafilter.calibration._problem import Problem

_ROUND = 50
_PROBES = 0.3  # for each member of a round
_STRETCH = 1.8  # of a probe's distance from the centre
_MOST_RUNS = 700  # in one surface
_FARTHEST = 3.0  # times the radius of the last sample
_BEARABLE = 3.0  # the evidence's noise, beyond which the posterior is tempered
_PASSED = 0.2


class EmulatedEvidence(Method):
    """Each round smooths the evidences so far, samples that posterior, and runs members of it.

    It stops once the members agree with the surface that their own runs have helped to fit.
    """

    ends_with_runs = True

    def default_runs(self, problem: Problem) -> int:
        return max(1000, 4 * problem.members)

    def propose(
        self, problem: Problem, state: State, runs_left: int, rng: np.random.Generator
    ) -> Array | None:
        prior, members = problem.prior, problem.members
        usual = max(_ROUND, 10 * prior.size)
        if not state:
            least = members + 3 * prior.size + 10
            if runs_left < least:
                raise InputError(
                    f"{runs_left} passes are too few here. Give runs = {least} or more."
                )
            state |= {"latent": np.zeros((0, prior.size)), "values": np.zeros(0)}
            state |= {"mean": np.zeros(prior.size), "covariance": np.eye(prior.size)}
            count = min(usual, runs_left - members)
            return prior.draw(max(count, members), rng)[:count]
        if runs_left < members:
            return None
        posterior = _Posterior(problem, state, rng)
        if "members" in state and posterior.discrepancy(state["members"]) < _PASSED:
            return None
        state |= posterior.region()
        is_ready = (
            posterior.power == 1 and posterior.vagueness < _PASSED and not posterior.is_at_the_wall
        )
        count = math.ceil(usual / (1 + _PROBES))
        state.pop("members", None)
        if (is_ready and runs_left >= 2 * members + usual) or runs_left < members + usual:
            count = members
            state["members"] = len(state["values"]) + np.arange(members)
        probes = min(round(_PROBES * count), runs_left - count)
        return prior.from_white(posterior.points(count, probes))

    def absorb(self, problem: Problem, state: State, latent: Array, predicted: Array) -> None:
        state["latent"] = np.vstack([state["latent"], latent])
        state["values"] = np.append(state["values"], predicted[:, 0])

    def conclude(self, problem: Problem, state: State, rng: np.random.Generator) -> Conclusion:
        posterior = _Posterior(problem, state, rng)
        rows = state.get("members")
        if rows is None:  # `calibrate` runs these
            latent = problem.prior.from_white(posterior.points(problem.members, 0))
            discrepancy = posterior.discrepancy(None)
        else:
            latent = state["latent"][rows]
            discrepancy = posterior.discrepancy(rows)
        noise = posterior.surface.noise
        doubt = ""
        if posterior.power < 1 or (noise > 1 and discrepancy > 2 * _PASSED):
            doubt = f"The evidence of a pass scatters by {noise:.2g}. Give the filter more members"
        return Conclusion(
            latent,
            np.zeros((len(latent), 1)),
            log_evidence=posterior.log_evidence if discrepancy < 2 * _PASSED else math.nan,
            doubt=doubt,
            remark=f"The log evidence of a pass scatters by {noise:.2g}"
            * (noise > 0.05 and not doubt),
            discrepancy=discrepancy,
        )


class _Posterior:
    """That on the surface. Points are where the prior is standard normal.

    Attributes:
        power: of the likelihood. It is below 1 while the surface is too rough to be trusted.
        vagueness: how far the runs' noise leaves it uncertain, in its standard deviations.
    """

    def __init__(self, problem: Problem, state: State, rng: np.random.Generator) -> None:
        self._rng = rng
        self._centre = state["mean"]
        self._covariance = state["covariance"]
        root = np.linalg.cholesky(self._covariance).T
        self._runs = problem.prior.to_white(state["latent"])
        local = np.linalg.solve(root.T, (self._runs - self._centre).T).T
        size = local.shape[1]
        succeeded = np.isfinite(state["values"])
        if succeeded.sum() < size + 5:
            raise InputError("Too few passes have succeeded. Narrow the priors, or add members.")
        distances = np.where(succeeded, np.linalg.norm(local, axis=1), np.inf)
        near = np.count_nonzero(distances < _FARTHEST * radius_holding(size, 0.01))
        count = min(max(near, 5 * size + 20), succeeded.sum(), _MOST_RUNS)
        rows = np.sort(np.argsort(distances, kind="stable")[:count])
        self.surface = Surface(local[rows], state["values"][rows])
        self.power = min(_BEARABLE / self.surface.noise, 1.0)
        log_chance = log_chance_of_success(local, succeeded)
        wall = radius_holding(size, 1e-6)
        log_normaliser = np.log(root.diagonal()).sum() - size / 2 * np.log(2 * np.pi)

        def log_density(particles: Array) -> Array:
            logs = log_normaliser - 0.5 * ((self._centre + particles @ root) ** 2).sum(axis=1)
            logs += self.power * self.surface(particles)
            if log_chance is not None:
                logs += log_chance(particles)
            return np.where(np.linalg.norm(particles, axis=1) > wall, -np.inf, logs)

        cloud = sample_density(log_density, size, max(1000, 4 * problem.members), 2.0, rng)
        self._sample = self._centre + cloud.points @ root
        self.is_at_the_wall = bool(
            (np.linalg.norm(cloud.points, axis=1) > 0.9 * wall).mean() > 0.03
        )
        # The logarithm of an unbiased estimate is too low by half its variance.
        self.log_evidence = cloud.log_mass + self.surface.noise**2 / 2
        few = rng.permutation(len(self._sample))[:300]
        wobbles = self.surface.wobbles(cloud.points[few], 40, rng)
        plain = _moments(self._sample[few])
        shifts = [_moments(self._sample[few], normalised(x)[0]).shift_to(plain) for x in wobbles]
        self.vagueness = math.hypot(float(np.quantile(shifts, 0.75)), self._tilt(rows))

    def _tilt(self, rows: Indices) -> float:
        """How far the mean may be off since the noise, and so that bias, differs between places."""
        moments = _moments(self._sample)
        scores = (self._runs[rows] - moments.means) / moments.spreads
        is_inside = (abs(scores) < 2.5).all(axis=1)
        if is_inside.sum() < 30:
            return 0.0
        halves = self.surface.misses[is_inside] ** 2 / 2
        scores = scores[is_inside] - scores[is_inside].mean(axis=0)
        slopes = scores.T @ halves / (scores**2).sum(axis=0)
        return float(max(abs(slopes).max() - 2 * halves.std() / np.sqrt(len(halves)), 0.0))

    def discrepancy(self, rows: Indices | None) -> float:
        """Of the members that were these runs."""
        shift = 0.0 if rows is None else _moments(self._runs[rows]).shift_to(_moments(self._sample))
        is_off = self.is_at_the_wall or self.power < 1
        return max(math.hypot(shift, self.vagueness), float(is_off))

    def region(self) -> State:
        """That which the next surface should cover."""
        covariance = np.atleast_2d(np.cov(self._sample.T))
        # At the wall, the sample is only a slice of what lies beyond. Nor may one round shrink it much.
        covariance += (1.0 if self.is_at_the_wall else 0.01) * self._covariance
        return {"mean": self._sample.mean(axis=0), "covariance": covariance}

    def points(self, count: int, probes: int) -> Array:
        """Members, followed by points beyond them."""
        sample = self._sample
        members = sample[self._rng.permutation(herd(sample, sample[:, :0], count))]
        centre = sample.mean(axis=0)
        beyond = centre + _STRETCH * (self._rng.permutation(sample)[:probes] - centre)
        return np.vstack([members, beyond])


def _moments(points: Array, weights: Array | None = None) -> Moments:
    means = np.average(points, axis=0, weights=weights)
    variances = np.average((points - means) ** 2, axis=0, weights=weights)
    return Moments(means, np.sqrt(variances) + 1e-300)
