"""The ensemble form: in each local domain, weights as far as the members bear them, then a Kalman step.

It has the two phases of a `BlockStep`, and knows nothing of a component but its members. So it is the
same in memory and by tiles, whatever the size of the state.
"""

import numpy as np

from dafilter._analysis.preparation import Preparation
from dafilter._core.ensemble import Ensemble
from dafilter._core.step import Analysis
from dafilter._localisation.domains import (
    LocalDomains,
    joint_members,
    local_misfits,
    one_domain,
    store_domain,
)
from dafilter._localisation.local_kalman import NOTHING, by_sensor, move, reduced, workspace_for
from dafilter._numerics.anomalies import inflate, rejuvenated
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.kalman import spectrum_of, square_root_update
from dafilter._numerics.linalg import product
from dafilter._numerics.mixing import mixed
from dafilter._numerics.tridiagonal import pole_table, traces
from dafilter._numerics.weights import equal_weights, moments
from dafilter._support.arguments import Array, Indices
from dafilter._tuning import constants
from dafilter._tuning.constants import Tuning
from dafilter._tuning.inflation import log_factors, retained
from dafilter.kme._anchored.learned import Innovations
from dafilter.kme._anchored.weighting import fewest_effective, tempered
from dafilter.kme._frame import Frame, whitened
from dafilter.kme._matching import matched_moments

EXACT, ENSEMBLE, CLOUD = 0.0, 1.0, 2.0  # the diagnostic `form`


def prepare(innovations: Innovations, rotation: Array | None) -> Preparation:
    """The first phase. `rotation` is the `rejuvenation` that every block gets."""
    innovations.learned.is_exact = False
    residuals, excess, _ = innovations.seen
    tables = {
        "residuals": residuals.T,
        "anomalies": by_sensor(residuals),
        "inflation": innovations.inflation_table,
    }
    if excess is not None:
        tables["excess"] = excess.T
    shared = {"index": innovations.learned.index, "rotation": rotation}
    diagnostics = innovations.diagnostics() | {"form": ENSEMBLE, "exact": 0.0}
    log_evidence = innovations.log_evidence(is_inflated=True)
    seconds = 3e-7 * len(residuals)
    return Preparation(tables, shared, log_evidence, diagnostics, innovations.memory(), seconds)


def rejuvenation(members: int, rng: np.random.Generator) -> Array:
    """The weights (N, N) that draw a share of the anomalies afresh, keeping means and covariances."""
    return rejuvenated(np.eye(members), constants.TUNING.rejuvenation, rng)


def apply(
    prepared: Preparation, block: Array, domains: LocalDomains | None, may_weigh: bool = False
) -> Analysis:
    """The second phase. Without localisation, only the caller knows if the block `may_weigh`."""
    n, size = block.shape
    tables = prepared.by_observation
    tuning = constants.packed()
    index = prepared.shared["index"] if domains is not None or may_weigh else 1.0
    if domains is None:
        domains = one_domain(size, len(tables["anomalies"]))[0]
    logs = np.zeros(size)
    gains = np.zeros(size)
    log_factors(tables["inflation"], domains, logs, gains, tuning)
    learned_factors = np.exp(np.maximum(logs[gains > 0], 0.0) / 2)
    equal = equal_weights(n)
    before = moments(block, equal)[1]

    shares = np.zeros(len(domains.starts) - 1)
    remaining = _by_kalman(block, tables["anomalies"], pole_table(), logs, index, tuning, domains)
    if len(remaining):  # in a call of its own, which most runs never have to compile
        residuals = np.ascontiguousarray(tables["residuals"].T)
        excess = np.ascontiguousarray(tables["excess"].T) if "excess" in tables else NOTHING
        _with_weights(block, residuals, excess, logs, index, tuning, domains, remaining, shares)

    inflate(block, equal, retained(before, moments(block, equal)[1], logs, gains))
    if prepared.shared["rotation"] is not None:
        mixed(block, prepared.shared["rotation"], block)
    is_reached = domains.near.starts[1:] > domains.near.starts[:-1]
    diagnostics = {"inflation": learned_factors, "weighted_share": shares[is_reached]}
    return Analysis(Ensemble(block), diagnostics=diagnostics)  # type: ignore[arg-type]


@jit_in_place
def _with_sampling_loss(logs: Array, columns: Indices, loss: float, n: int) -> float:
    """Add log(1 + loss / N) to these log factors, and return the variance factor.

    A finite ensemble's analysis is too narrow. The `loss` is Σ g (1 − g) over the gains g of the
    domain's directions, since what the sensors decide wholly, or not at all, does not depend on it.
    """
    total = max(logs[columns[0]] + np.log1p(loss / n), 0.0)
    for k in columns:
        logs[k] = total
    return np.exp(total)


@jit
def _by_kalman(
    members: Array,
    table: Array,
    poles: Array,
    logs: Array,
    index: float,
    tuning: Tuning,
    domains: LocalDomains,
) -> Indices:
    """Inflate and update each domain. Returns those that remain, as they want weights or a spectrum."""
    n = len(members)
    near = domains.near
    domain_count = len(domains.starts) - 1
    workspace = workspace_for(n, near, 0, domain_count)
    scales = np.empty(len(logs))
    remaining = np.empty(domain_count, np.intp)
    count = 0
    for domain in range(domain_count):
        sensors = near.starts[domain + 1] - near.starts[domain]
        columns = domains.components[domains.starts[domain] : domains.starts[domain + 1]]
        if sensors == 0 or len(columns) == 0:
            continue
        size = 0
        if fewest_effective(n, max(len(columns), sensors), index, tuning) >= n:
            size = reduced(table, near, domain, n, workspace)
        if not size:
            remaining[count] = domain
            count += 1
            continue
        factor = _with_sampling_loss(logs, columns, traces(workspace.tridiagonal, size, 1.0)[1], n)
        for k in columns:
            scales[k] = np.sqrt(factor)
        move(members, domains, domain, workspace, size, factor, poles, 1.0, scales, None)
    return remaining[:count]


@jit
def _with_weights(
    members: Array,
    residuals: Array,
    excess: Array,
    logs: Array,
    index: float,
    tuning: Tuning,
    domains: LocalDomains,
    remaining: Indices,
    shares: Array,
) -> None:
    """Weigh by exp(−α h), match the weighted moments, and take a Kalman step for the other 1 − α.

    A domain's state is its components and the residuals near it, so that the Kalman step sees
    residuals that the weights have moved too. `excess` is what each sensor's term of h has beyond
    ½ residual², or is empty. Each α goes into `shares`.
    """
    n = len(members)
    equal = np.full(n, 1 / n)
    for domain in remaining:
        columns = domains.components[domains.starts[domain] : domains.starts[domain + 1]]
        joint = joint_members(members, residuals, domains, domain)
        size = len(columns)
        loss = 0.0
        for eigenvalue in spectrum_of(joint[:, size:].copy()).eigenvalues:
            loss += eigenvalue / (1 + eigenvalue) ** 2
        factor = _with_sampling_loss(logs, columns, loss, n)
        inflate(joint, equal, np.full(joint.shape[1], np.sqrt(factor)))
        frame = whitened(joint)
        fewest = fewest_effective(n, frame.rank, index, tuning)
        if fewest < n:
            h = local_misfits(excess, domains.near, domain) if len(excess) else np.zeros(n)
            for i in range(n):
                for k in range(size, joint.shape[1]):
                    h[i] += 0.5 * joint[i, k] ** 2
            shares[domain], weights, _ = tempered(np.zeros(n), h, 1.0, fewest)
            joint = _matched(frame, weights)
        spectrum = spectrum_of(joint[:, size:].copy())
        store_domain(
            members, domains, domain, square_root_update(joint, spectrum, 1 - shares[domain])
        )


@jit
def _matched(frame: Frame, weights: Array) -> Array:
    """Equal members with the weighted moments."""
    result = product(matched_moments(frame.points, weights), frame.axes)
    for i in range(len(weights)):
        for k in range(len(frame.mean)):
            result[i, k] += frame.mean[k]
    return result
