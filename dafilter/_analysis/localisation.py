"""Which observations reach which components, and how strongly."""

import numpy as np

from dafilter._analysis.geometry import Geometry, geometry_of
from dafilter._analysis.sites import Reach, Sites
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.space import Space
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError

_REMEMBERED = 4  # results of searches kept for each space, so that a fixed network is searched once


def gaspari_cohn(distances: Array) -> Array:
    """Gaspari and Cohn's (1999) taper, of distances in half-widths. It is zero from 2 on."""
    r = np.minimum(distances, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * np.maximum(r, 1.0))
    return np.where(r <= 1, near, far)


def located(prior: Ensemble, likelihood: Likelihood) -> tuple[Space, Array]:
    """The state's space, and the observations' positions in it."""
    if prior.space is None:
        raise InputError(
            "Localisation needs to know where the components lie. Give the model `positions` or a "
            "`grid`; for a single update, pass update(..., model=model)."
        )
    if not likelihood.error.independent:
        raise InputError("Localisation needs independent errors. Give variances, not a matrix.")
    sensors = likelihood.operator.locate(prior.space)
    wanted = len(likelihood.y), prior.space.positions.shape[1]
    if sensors is None or sensors.shape != wanted:
        raise InputError(
            f"Localisation needs to know where the observations lie. Give the operator "
            f"`positions`, one for each observation with {wanted[1]} coordinate(s)."
        )
    return prior.space, sensors


def is_located(prior: Ensemble, likelihood: Likelihood) -> bool:
    """Whether localisation by distance is possible."""
    try:
        space, sensors = located(prior, likelihood)
    except InputError:
        return False
    return not (np.isnan(sensors).all() or np.isnan(space.positions).all())


def sites_within(prior: Ensemble, likelihood: Likelihood, half_width: float) -> Sites:
    space, sensors = located(prior, likelihood)
    positions, starts, components = geometry_of(space).sites
    return Sites(starts, components, reach(space, positions, sensors, half_width))


def reach(space: Space, sources: Array, targets: Array, half_width: float) -> Reach:
    """The targets within two half-widths of each source. NaN positions reach everything."""
    geometry = geometry_of(space)
    key = half_width, sources.tobytes(), targets.tobytes()
    for known, found in geometry.searches:
        if known == key:
            return found  # type: ignore[no-any-return]
    found = _search(geometry, sources, targets, half_width)
    geometry.searches = [(key, found), *geometry.searches[: _REMEMBERED - 1]]
    return found


def _search(geometry: Geometry, sources: Array, targets: Array, half_width: float) -> Reach:
    source_tree, placed_sources, free_sources = geometry.tree(sources)
    target_tree, placed_targets, free_targets = geometry.tree(targets)
    cutoff = geometry.chord(2 * half_width)
    pairs = source_tree.sparse_distance_matrix(target_tree, cutoff, output_type="ndarray")
    weights = gaspari_cohn(geometry.arc(pairs["v"]) / half_width)
    width = len(targets)
    codes = np.concatenate(
        [
            (placed_sources[pairs["i"]] * width + placed_targets[pairs["j"]])[weights > 0],
            np.add.outer(free_sources * width, np.arange(width)).ravel(),
            np.add.outer(placed_sources * width, free_targets).ravel(),
        ]
    )
    weights = weights[weights > 0]
    order = np.argsort(codes)
    weights = np.concatenate([weights, np.ones(len(codes) - len(weights))])[order]
    rows, columns = np.divmod(codes[order], width)
    return Reach(np.searchsorted(rows, np.arange(len(sources) + 1)), columns, weights)
