"""The anchored update of a whole state: weights in stages, then a Kalman step."""

from typing import NamedTuple

import numpy as np

from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian, misfit
from dafilter._likelihoods.gaussian_approximation import (
    GaussianApproximation,
    gaussian_approximation,
)
from dafilter._numerics.kalman import Spectrum, log_evidence_of, spectrum_of, square_root_update
from dafilter._numerics.weights import checked_log_weights, effective_size
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter.kme._anchored.guards import support
from dafilter.kme._anchored.modes import has_several_modes, matched_embedding, smoothed_sample
from dafilter.kme._anchored.weighting import anchored, fewest_effective, tempered
from dafilter.kme._frame import Frame, span_of, whitened

_MOST_STAGES = 40
_MOST_GROWTH = 2.0  # of a component's range over the stages, beyond which a Kalman step takes over
_CLOUD, _LARGEST_CLOUD = 25, 20_000  # points for each member, and in all


class Staged(NamedTuple):
    members: Array
    log_evidence: float
    weighted_share: float
    effective_size: float  # the smallest
    several_modes: bool


def by_kalman(members: Array, spectrum: Spectrum, constant: float) -> Staged:
    posterior = square_root_update(members, spectrum, 1.0)
    return Staged(posterior, log_evidence_of(spectrum, 1.0) - constant, 0.0, len(members), False)


def in_stages(
    members: Array,
    likelihood: LikelihoodLike,
    index: float,
    may_mix: bool,
    rng: np.random.Generator,
) -> Staged:
    """Weigh and match until the likelihood is used up, or a Kalman step can finish it."""
    n, tuning, is_linear = len(members), constants.TUNING, is_linear_gaussian(likelihood)
    left, log_evidence, smallest, prior = 1.0, 0.0, float(n), members
    for stage in range(_MOST_STAGES):
        frame, h = _frame_of(members), _misfits(likelihood, members)
        fewest = fewest_effective(n, frame.rank, index, constants.packed())
        if not is_linear:  # more stages can follow, so each can be gentle
            fewest = max(fewest, tuning.stage_share * n)
        if not isinstance(likelihood, Likelihood):
            fewest = 1.0 if stage == _MOST_STAGES - 1 else min(fewest, 0.8 * n)
        elif fewest >= n or (
            stage
            and missed_by_kalman(members, gaussian_approximation(likelihood, members, left))
            < tuning.finish
        ):
            break
        alpha, weights, log_mean = tempered(h, left, fewest * _possible_share(h))
        if may_mix and n >= 20 * frame.rank:
            sharper = weights if is_linear else tempered(h, left, max(15.0, n / 10))[1]
            if has_several_modes(frame.points, sharper):
                members, rest = _keeping_modes(frame, h, likelihood, left, rng)
                return Staged(members, log_evidence + rest, 1.0, smallest, True)
        moved = anchored(frame, weights, tuning.estimation_loss)
        support(moved, members, np.ones(moved.shape[1], bool), tuning.support, tuning.margin)
        if not is_linear and isinstance(likelihood, Likelihood) and _is_thrown(moved, prior):
            break
        members = moved
        left, log_evidence = left - alpha, log_evidence + log_mean
        smallest = min(smallest, effective_size(weights))
        if left == 0 or is_linear:
            break
    if left > 0 and isinstance(likelihood, Likelihood):
        rest_of_it = gaussian_approximation(likelihood, members, left)
        finished = by_kalman(members, spectrum_of(rest_of_it.residuals), rest_of_it.constant)
        members, log_evidence = finished.members, log_evidence + finished.log_evidence
    return Staged(members, log_evidence, 1 - left, smallest, False)


def _keeping_modes(
    frame: Frame, h: Array, likelihood: LikelihoodLike, left: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """The members and the log evidence, by tempering without any Gaussian step.

    Each stage's sampling noise would shift mass between the modes, so the stages in between use
    a cloud of many more points. They cost the operator's time, but not the model's.
    """
    points, n, log_evidence = frame.points, len(h), 0.0
    for stage in range(_MOST_STAGES):
        fewest = len(h) / 4 * _possible_share(h) if stage < _MOST_STAGES - 1 else 1.0
        alpha, weights, log_mean = tempered(h, left, fewest)
        left, log_evidence = left - alpha, log_evidence + log_mean
        if left == 0:
            break
        points = smoothed_sample(points, weights, max(n, min(_CLOUD * n, _LARGEST_CLOUD)), rng)
        h = _misfits(likelihood, frame.mean + points @ frame.axes)
    return frame.mean + matched_embedding(points, weights, n, rng) @ frame.axes, log_evidence


def _is_thrown(members: Array, prior: Array) -> bool:
    """Weight on a member far out in a tail widens the rest, and each stage would do so again."""
    ranges = np.ptp(prior, axis=0)
    return bool((np.ptp(members, axis=0) > _MOST_GROWTH * ranges)[ranges > 0].any())


def _misfits(likelihood: LikelihoodLike, members: Array) -> Array:
    return -checked_log_weights(-misfit(likelihood, members), len(members))


def _possible_share(h: Array) -> float:
    """No tempering brings back a member that the likelihood rules out."""
    return int(np.count_nonzero(h < np.inf)) / len(h)


def _frame_of(members: Array) -> Frame:
    if members.shape[1] < len(members):
        return whitened(members)
    mean, coordinates, basis = span_of(members, standardise=True)
    inner = whitened(coordinates)
    return Frame(inner.points, mean, inner.axes @ basis, inner.rank)


def missed_by_kalman(members: Array, seen: GaussianApproximation) -> float:
    """The variance of what a linear operator and Gaussian errors leave of h."""
    points, residuals = _frame_of(members).points, seen.residuals
    linear = residuals.mean(axis=0) + points @ (points.T @ residuals) / (len(members) - 1)
    missed = 0.5 * (residuals**2 - linear**2) + (0.0 if seen.excess is None else seen.excess)
    variance = float(missed.sum(axis=1).var())
    return variance if variance < np.inf else np.inf
