"""The features of a correction, and their weights from the normal equations of a pass.

The features come in blocks, and each block's weights share a prior variance. Those variances maximise
the evidence (MacKay 1992), so an input that does not help drops out.
"""

from __future__ import annotations

import numpy as np

from dafilter._forecasting.correction.correction import Correction
from dafilter._forecasting.correction.regression import (
    Basis,
    Regression,
    distances_to,
    squared_distances,
)
from dafilter._forecasting.correction.stencils import Stencil
from dafilter._support.arguments import Array, Indices

_BUMPS = 7
_CENTRES = 48
_PLACES = 64  # features for the cells' own parts
_MOST_WEIGHTS = 450  # of one stencil, beyond which the richest blocks are left out
_MOST_POINTS = 20_000
_MARGIN = 1.3  # on the farthest point seen, since members stray further than their mean
_WORTH = 1.5  # the gain in log evidence for which a block is kept


def blank_for(outline: Correction, states: Array, driven: Array) -> Correction:
    """One with every feature that suits these states (n, d) and drivers, and no weights."""
    regressions = []
    for stencil, inputs in zip(outline.stencils, outline.inputs(states, driven), strict=True):
        points = inputs.reshape(-1, inputs.shape[2])
        points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
        mean, scale = points.mean(axis=0), points.std(axis=0)
        varies = scale > 1e-9 * abs(mean)
        scale = np.where(varies, scale, abs(mean) + 1.0)
        z = (points - mean) / scale
        outputs = stencil.targets.shape[1]
        basis = _basis_for(z, np.flatnonzero(varies), stencil.sources.shape[1], outputs)
        # Whichever inputs are used in the end, no point seen is farther than this from a centre.
        reach = max(_MARGIN * float(distances_to(basis.centres, z).max()), 0.5)
        nothing = np.zeros((0, outputs))
        regressions.append(Regression(mean, scale, basis, nothing, nothing, np.arange(0), reach))
    return outline.with_regressions(regressions)


def _basis_for(z: Array, inputs: Indices, of_state: int, outputs: int) -> Basis:
    """For the `inputs` that vary. The first so many are `of_state`, and the others are drivers."""
    factors = (inputs + 1).tolist()
    pairs = [(0, b) for b in (0, *factors)]
    room = _MOST_WEIGHTS // outputs - len(pairs)
    products = [(a, b) for a in factors for b in factors if a <= b]
    if len(products) <= room:
        pairs += products
        room -= len(products)
    bumped = inputs[: len(inputs) * (_BUMPS * len(inputs) <= room)]
    room -= _BUMPS * len(bumped)
    low, high = np.quantile(z, [0.002, 0.998], axis=0)[:, bumped]
    bump_centres = np.linspace(low, high, _BUMPS, axis=1).ravel()
    widths = np.maximum((high - low) / (_BUMPS - 1), 0.1).repeat(_BUMPS)

    centres = z[_covering(z[:3000], _CENTRES)]
    joint = {tuple(inputs.tolist()), tuple(inputs[inputs < of_state].tolist())}
    chosen = [own for own in sorted(joint, reverse=True) if own[1:]][: max(room, 0) // len(centres)]
    columns = np.arange(z.shape[1])
    metrics = np.array([np.isin(columns, own) / (0.6 * np.sqrt(len(own))) for own in chosen])
    metrics = metrics.reshape(-1, len(columns))
    return Basis(np.array(pairs), bumped.repeat(_BUMPS), bump_centres, widths, centres, metrics)


def _covering(points: Array, count: int) -> list[int]:
    """The rows of some points, each of which is the farthest from those before."""
    chosen = [int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen


def place_features(blank: Correction, stencil: Stencil) -> Array:
    """(cells, n): one for each cell, or on a larger grid smooth ones that add up to 1 in each cell."""
    cells = len(stencil.targets)
    if cells <= _PLACES:
        return np.eye(cells)[:, : cells * (cells > 1)]
    assert blank.layout.space is not None
    positions = np.nan_to_num(blank.layout.space.positions[stencil.targets[:, 0]])
    positions = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    squares = squared_distances(positions, positions[_covering(positions, _PLACES)])
    bumps = np.exp(-squares / (squares.min(axis=1).max() + 1e-12))
    return np.asarray(bumps / bumps.sum(axis=1, keepdims=True))


def _blocks_of(basis: Basis, places: int) -> Indices:
    """The block of each feature, with those of the places last."""
    sizes = [1] * len(basis.pairs) + [_BUMPS] * (len(basis.bump_inputs) // _BUMPS)
    sizes += [len(basis.centres)] * len(basis.metrics) + [places] * bool(places)
    return np.repeat(np.arange(len(sizes)), sizes)


def solved(blank: Correction, gram: Array, moments: Array) -> Correction | None:
    """The weights are in order of stencil, then of output, then of feature. None if all are 0."""
    of_places = [place_features(blank, stencil) for stencil in blank.stencils]
    blocks: list[Indices] = []
    for stencil, regression, places in zip(
        blank.stencils, blank.regressions, of_places, strict=True
    ):
        own = _blocks_of(regression.basis, places.shape[1])
        for _ in range(stencil.targets.shape[1]):
            blocks.append(own + (blocks[-1][-1] + 1 if blocks else 0))
    weights = _relevant(gram, moments, np.concatenate(blocks))
    if not weights.any():
        return None

    regressions = []
    for stencil, regression, places in zip(
        blank.stencils, blank.regressions, of_places, strict=True
    ):
        outputs = stencil.targets.shape[1]
        count = len(_blocks_of(regression.basis, places.shape[1]))
        table, weights = (
            weights[: outputs * count].reshape(outputs, count).T,
            weights[outputs * count :],
        )
        shared, of_cells = np.split(table, [count - places.shape[1]])
        basis, shared = _pruned(regression.basis, shared)
        regressions.append(
            regression._replace(
                basis=basis,
                weights=np.ascontiguousarray(shared),
                places=places @ of_cells if of_cells.any() else regression.places,
                judged=np.union1d(np.arange(stencil.sources.shape[1]), basis.inputs_read()),
            )
        )
    return blank.with_regressions(regressions)


def _relevant(gram: Array, moments: Array, blocks: Indices) -> Array:
    """The weights, which are 0 in the blocks that do not pay for themselves."""
    information = np.bincount(blocks, gram.diagonal())
    is_kept = information > 0
    # In these units, each block's features have the same information on average.
    scales = np.sqrt(np.bincount(blocks) / np.where(is_kept, information, 1.0))[blocks]
    gram, moments = gram * np.outer(scales, scales), moments * scales
    precisions = np.bincount(blocks) / 300  # each block begins with room for a strong signal
    weights = np.zeros(len(blocks))
    for turn in range(1000):
        kept = np.flatnonzero(is_kept[blocks])
        weights[:] = 0.0
        if not len(kept):
            break
        prior = precisions[blocks[kept]]
        covariance = np.linalg.inv(gram[np.ix_(kept, kept)] + np.diag(prior))
        weights[kept] = covariance @ moments[kept]
        determined = np.bincount(blocks[kept], 1 - prior * covariance.diagonal(), len(precisions))
        precisions = (determined / (np.bincount(blocks, weights**2) + 1e-300)).clip(1e-7, 1e9)
        if turn > 3 and (is_faint := is_kept & (determined < 0.02)).any():
            is_kept &= ~is_faint
        elif turn > 15:
            # One block at a time, since another may be needed once its double has gone.
            worths = _worths(weights[kept], covariance, prior, blocks[kept])
            weakest = min(worths, key=worths.__getitem__)
            if worths[weakest] > _WORTH:
                break
            is_kept[weakest] = False
    return weights * scales


def _worths(weights: Array, covariance: Array, prior: Array, blocks: Indices) -> dict[int, float]:
    """What each block adds to the log evidence, by Savage and Dickey's ratio."""
    worths = {}
    for block in np.unique(blocks).tolist():
        own = np.flatnonzero(blocks == block)
        part = covariance[np.ix_(own, own)]
        fit = weights[own] @ np.linalg.solve(part, weights[own])
        worths[block] = 0.5 * float(fit + np.linalg.slogdet(part * prior[own])[1])
    return worths


def _pruned(basis: Basis, weights: Array) -> tuple[Basis, Array]:
    """Without the features that no output uses."""
    is_used = np.asarray(weights.any(axis=1))
    is_used[0] = True  # so that there is a feature
    ends = np.cumsum([len(basis.pairs), len(basis.bump_inputs)])
    of_pairs, of_bumps, of_kernels = np.split(is_used, ends)
    is_kernel_used = np.asarray(of_kernels.reshape(-1, len(basis.centres)).any(axis=1))
    of_kernels[:] = is_kernel_used.repeat(len(basis.centres))
    pruned = basis._replace(
        pairs=basis.pairs[of_pairs],
        bump_inputs=basis.bump_inputs[of_bumps],
        bump_centres=basis.bump_centres[of_bumps],
        bump_widths=basis.bump_widths[of_bumps],
        metrics=basis.metrics[is_kernel_used],
    )
    return pruned, weights[is_used]
