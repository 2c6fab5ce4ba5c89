"""The anchored update of a whole state: weights in stages, then a Kalman step."""

import numpy as np

from dafilter._analysis.stand_in import fitted_residuals
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian, misfit
from dafilter._core.step import Analysis
from dafilter._numerics.kalman import Spectrum, log_evidence_of, spectrum_of, square_root_update
from dafilter._numerics.weights import checked_log_weights, effective_size
from dafilter._support.arguments import Array
from dafilter.kme._anchored.anchoring import anchored, fewest_effective, tempered
from dafilter.kme._anchored.modes import has_several_modes, matched_embedding, smoothed_sample
from dafilter.kme._frame import Frame, span_of, whitened

_MOST_STAGES = 40
_CLOUD, _LARGEST_CLOUD = 25, 20_000  # points for each member, and in all


def untouched(members: Array) -> Analysis:
    diagnostics = {
        "weighted_share": 0.0,
        "effective_size": float(len(members)),
        "several_modes": 0.0,
    }
    return Analysis(Ensemble(members), 0.0, diagnostics)


def finish_by_kalman(
    members: Array, spectrum: Spectrum, excess: Array, power: float, so_far: Analysis
) -> Analysis:
    log_evidence = log_evidence_of(spectrum, power) - power * excess.sum() / len(excess)
    posterior = Ensemble(square_root_update(members, spectrum, power))
    return Analysis(posterior, so_far.log_evidence + log_evidence, so_far.diagnostics)


def in_stages(
    members: Array, likelihood: LikelihoodLike, index: float, rng: np.random.Generator
) -> Analysis:
    """Weigh and match until the likelihood is used up, or a Kalman step can finish it."""
    n, left, result = len(members), 1.0, untouched(members)
    report, is_exact = result.diagnostics, is_linear_gaussian(likelihood)
    for stage in range(_MOST_STAGES):
        frame, h = _frame_of(members), _misfits(likelihood, members)
        fewest = fewest_effective(n, frame.rank, index)
        if not is_exact:  # more stages can follow, so each can be gentle
            fewest = max(fewest, n / 2)
        if not isinstance(likelihood, Likelihood):
            fewest = 1.0 if stage == _MOST_STAGES - 1 else min(fewest, 0.8 * n)
        elif fewest >= n or (stage and _is_nearly_kalman(frame, members, likelihood, left)):
            break
        alpha, weights, log_mean = tempered(h, left, fewest * _possible_share(h))
        if n >= 20 * frame.rank:
            sharper = weights if is_exact else tempered(h, left, max(15.0, n / 10))[1]
            if has_several_modes(frame.points, sharper):
                members, rest = _keeping_modes(frame, h, likelihood, left, rng)
                report |= {"weighted_share": 1.0, "several_modes": 1.0}
                return Analysis(Ensemble(members), result.log_evidence + rest, report)
        members, left = anchored(frame, weights), left - alpha
        result.log_evidence += log_mean
        report["effective_size"] = min(report["effective_size"], effective_size(weights))
        report["weighted_share"] = 1 - left
        if left == 0 or is_exact:
            break
    if left == 0 or not isinstance(likelihood, Likelihood):
        return Analysis(Ensemble(members), result.log_evidence, report)
    residuals, excess = fitted_residuals(likelihood, members)
    return finish_by_kalman(members, spectrum_of(residuals), excess, left, result)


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


def _is_nearly_kalman(frame: Frame, members: Array, likelihood: Likelihood, power: float) -> bool:
    """Whether a linear operator and Gaussian errors describe h over these members."""
    residuals, excess = fitted_residuals(likelihood, members)
    mean = residuals.mean(axis=0)
    linear = mean + frame.points @ (frame.points.T @ residuals) / (len(members) - 1)
    missed = (excess + 0.5 * (residuals**2 - linear**2)).sum(axis=1)
    return bool(power * missed.std() < 0.1)
