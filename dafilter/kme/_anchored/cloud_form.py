"""The cloud form, for a small state: a particle filter with far more points than the model has members.

The members are the only points that the model runs. They carry the cloud through the forecast, and
are drawn from it again after the analysis.
"""

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood, LikelihoodLike
from dafilter._core.step import Analysis
from dafilter._localisation.domains import one_domain
from dafilter._numerics.anomalies import inflate
from dafilter._numerics.covariance import root_of
from dafilter._numerics.linalg import all_finite
from dafilter._numerics.weights import moments
from dafilter._support.arguments import Array
from dafilter._tuning import constants
from dafilter._tuning.ceilings import Ceilings
from dafilter._tuning.correlations import largest_squares
from dafilter._tuning.inflation import FACTORS, by_component
from dafilter._tuning.ties import Ties
from dafilter.kme._anchored.cloud import Cloud
from dafilter.kme._anchored.emulator import emulated
from dafilter.kme._anchored.ensemble_form import CLOUD
from dafilter.kme._anchored.jumps import assimilate_with_jumps
from dafilter.kme._anchored.learned import Innovations
from dafilter.kme._anchored.points import with_moments_of
from dafilter.kme._frame import span_of

# In the memory: the last analysis' cloud, and the members that were drawn from it.
STARTS = "anchored_starts"
_POINTS = "anchored_points"
_WEIGHTS = "anchored_weights"
_JUMP_CHANCE = "anchored_jump_chance"
_UNEXPLAINED = "anchored_unexplained"  # by the emulator, as a running mean over the cloud's cycles
_NO_STARTS = np.zeros((0, 0))


def without_cloud(members: int) -> dict[str, Array]:
    """Entries for the memory that put an earlier cloud out of use."""
    return {STARTS: np.zeros((members, 0)), _POINTS: np.zeros((0, 0)), _WEIGHTS: np.zeros(0)}


def suits(prior: Ensemble) -> bool:
    """Whether the state is small for its members, and has no constant beside components that move.

    The emulator's errors would pass for information on such a constant, and nothing would undo that.
    """
    tuning = constants.TUNING
    n, size = prior.members.shape
    if n < tuning.members_per_dimension * (size + 1) or size > tuning.largest_cloud:
        return False
    if prior.origin is None:
        return True
    quiet = prior.members if prior.noise_free is None else prior.noise_free
    is_same = quiet == prior.origin
    if not np.count_nonzero(is_same):
        return True
    is_copied = is_same.all(axis=0) & (quiet != quiet[0]).any(axis=0)
    return bool(is_copied.all() or not is_copied.any())


def is_well_emulated(prior: Ensemble) -> bool:
    """Whether the emulator has lately explained most of the forecast."""
    return bool(prior.memory.get(_UNEXPLAINED, 1.0) < 1 / 2)


def update_by_cloud(
    prior: Ensemble,
    likelihood: Likelihood,
    innovations: Innovations,
    ties: Ties,
    ceilings: Ceilings,
    rng: np.random.Generator,
) -> Analysis:
    n, size = prior.members.shape
    innovations.learned.is_exact = False
    cloud, unexplained = _forecast_cloud(prior, rng)
    before = moments(cloud.points, cloud.weights) if ties.withholds else None

    factors = np.ones(size)
    log_factor = 0.0
    if innovations.is_model_wrong:
        logs, _ = by_component(innovations.inflation_table, one_domain(1, len(likelihood.y)))
        log_factor = logs[0]
        # Weights remove too erratic a share for any to be taken off afterwards, so only what the
        # sensors see is inflated.
        factors = np.exp(
            log_factor * largest_squares(prior.members, innovations.seen.residuals) / 2
        )
        inflate(cloud.points, cloud.weights, factors)
    chance = float(prior.memory.get(_JUMP_CHANCE, 0.0))
    if innovations.may_inflate:
        log_evidence, chance = assimilate_with_jumps(
            cloud, likelihood, prior.members, innovations, chance, rng
        )
    else:
        log_evidence, chance = cloud.assimilate(likelihood, rng), 0.0
    if innovations.is_model_wrong:
        log_evidence += innovations.hindsight(float(np.exp(log_factor)))
    ceilings.impose(cloud.points, cloud.weights)
    if before is not None:
        _withhold(cloud, *before, ties.shares)

    members = cloud.chosen_members(n, rng)
    memory = {STARTS: members.copy(), _POINTS: cloud.points, _WEIGHTS: cloud.weights}
    memory |= innovations.memory() | {FACTORS: factors, _JUMP_CHANCE: np.array(chance)}
    usual = float(prior.memory.get(_UNEXPLAINED, unexplained))
    memory[_UNEXPLAINED] = np.array(usual + (unexplained - usual) / constants.TUNING.persistence)
    diagnostics = innovations.diagnostics() | _diagnostics_of(cloud)
    diagnostics["inflation"] = sum(factors.tolist()) / size
    return Analysis(Ensemble(members, memory=memory), log_evidence, diagnostics)


def _withhold(cloud: Cloud, mean: Array, spread: Array, shares: Array) -> None:
    """Let each component's mean and spread change from these by its share only."""
    new_mean, new_spread = moments(cloud.points, cloud.weights)
    wanted = spread + shares * (new_spread - spread)
    inflate(cloud.points, cloud.weights, wanted / np.maximum(new_spread, 1e-100))
    cloud.points += (1 - shares) * (mean - new_mean)


def update_by_function(
    prior: Ensemble, misfit: LikelihoodLike, may_mix: bool, rng: np.random.Generator
) -> Analysis:
    """Without residuals there is no Kalman step, and nothing to learn from."""
    n, size = prior.members.shape
    if size >= n:
        mean, coordinates, basis = span_of(prior.members, standardise=True)
        analysis = update_by_function(
            Ensemble(coordinates), lambda u: misfit(mean + u @ basis), may_mix, rng
        )
        analysis.ensemble = Ensemble(mean + analysis.ensemble.members @ basis)
        return analysis
    cloud = Cloud.about(prior.members, rng)
    log_evidence = cloud.assimilate(misfit, rng)
    if may_mix and suits(Ensemble(prior.members)):
        members = cloud.chosen_members(n, rng)
    else:
        members = with_moments_of(prior.members, cloud.points, cloud.weights)
    cloud.had_several_modes = cloud.has_several_modes
    diagnostics = _diagnostics_of(cloud) | {"non_gaussianity": 1.0}
    return Analysis(Ensemble(members, memory=without_cloud(n)), log_evidence, diagnostics)


def _forecast_cloud(prior: Ensemble, rng: np.random.Generator) -> tuple[Cloud, float]:
    """The cloud before the analysis, and the share of the forecast that the emulator does not explain.

    As far as it fails, as for a model that draws its own noise, a smooth version of the members serves.
    Noise whose covariance is known is left out of the emulator, and drawn for every point.
    """
    forecast = prior.members
    n, size = forecast.shape
    noise_root = np.zeros((0, size))
    if prior.noise_free is not None and prior.noise_covariance is not None:
        forecast = prior.noise_free
        noise_root = root_of(prior.noise_covariance, size)

    starts = prior.memory.get(STARTS, _NO_STARTS)
    known = forecast
    if len(starts) == n and not all_finite(starts):  # some members have been taken back or replaced
        is_known = np.isfinite(starts).all(axis=1)
        starts = starts[is_known]
        known = forecast[is_known]
    unexplained = 1.0
    if starts.size and len(known) == len(starts) > max(n / 2, starts.shape[1] + 2):
        points, unexplained = emulated(starts, known, prior.memory[_POINTS], rng)
        cloud = Cloud(points, prior.memory[_WEIGHTS])
    share = unexplained**2
    if share == 1:
        cloud = Cloud.about(forecast, rng)
    elif share * len(cloud.points) >= 1:
        cloud.mix_in(Cloud.about(forecast, rng), share, rng)

    if len(noise_root):
        cloud.points += rng.standard_normal((len(cloud.points), len(noise_root))) @ noise_root
    return cloud, unexplained


def _diagnostics_of(cloud: Cloud) -> dict[str, float]:
    return {
        "form": CLOUD,
        "exact": 0.0,
        "weighted_share": cloud.weighted_share,
        "effective_size": cloud.smallest_effective,
        "several_modes": float(cloud.had_several_modes),
    }
