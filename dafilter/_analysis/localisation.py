"""Which observations reach which components, and how strongly."""

from typing import NamedTuple

import numpy as np

from dafilter._analysis.geometry import Geometry, geometry_of
from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.space import Space
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

_REMEMBERED = 4  # results of searches kept for each space, so that a fixed network is searched once


class Reach(NamedTuple):
    """Point i reaches `targets[starts[i]:starts[i + 1]]`, in rising order, with `weights`."""

    starts: Indices
    targets: Indices
    weights: Array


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


def everywhere() -> Reach:
    """Stands for no localisation in compiled code."""
    return Reach(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


class Sites(NamedTuple):
    """The state's distinct positions, and the observations `near` each.

    Site i holds `components[starts[i]:starts[i + 1]]`.
    """

    starts: Indices
    components: Indices
    near: Reach


def sites_of(prior: Ensemble, likelihood: Likelihood, half_width: float) -> Sites:
    space, sensors = located(prior, likelihood)
    positions, starts, components = geometry_of(space).sites
    return Sites(starts, components, reach(space, positions, sensors, half_width))


@jit
def site_members(members: Array, sites: Sites, site: int) -> Array:
    first, count = sites.starts[site], sites.starts[site + 1] - sites.starts[site]
    local = np.empty((len(members), count))
    for i in range(len(members)):
        for k in range(count):
            local[i, k] = members[i, sites.components[first + k]]
    return local


@jit
def store_site(members: Array, sites: Sites, site: int, local: Array) -> None:
    """Write back the site's components, which are the first columns of `local`."""
    first = sites.starts[site]
    for i in range(len(members)):
        for k in range(sites.starts[site + 1] - first):
            members[i, sites.components[first + k]] = local[i, k]


@jit
def site_residuals(residuals: Array, near: Reach, site: int) -> Array:
    """Those of the sensors near the site, as if their variances were divided by the taper."""
    first, count = near.starts[site], near.starts[site + 1] - near.starts[site]
    local = np.empty((len(residuals), count))
    for k in range(count):
        root = np.sqrt(near.weights[first + k])
        for i in range(len(residuals)):
            local[i, k] = root * residuals[i, near.targets[first + k]]
    return local


@jit
def site_misfits(terms: Array, near: Reach, site: int) -> Array:
    """h at a site: the sensors' terms of the negative log-likelihood, weighted by the taper."""
    h = np.zeros(len(terms))
    for i in range(len(terms)):
        for entry in range(near.starts[site], near.starts[site + 1]):
            h[i] += near.weights[entry] * terms[i, near.targets[entry]]
    return h
