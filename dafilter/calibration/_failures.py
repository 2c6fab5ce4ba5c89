"""Where the simulator's runs fail, as far as the runs so far tell."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dafilter._support.arguments import Array, Mask

Chance = Callable[[Array], Array]  # of success, at each point

_NEIGHBOURS = 5
_MOST_RUNS = 600  # the nearest are used
_HOPELESS = 0.03  # a chance of success at which a place is ruled out
_RIDGE = 1e-3


def log_chance_of_success(points: Array, succeeded: Mask) -> Chance | None:
    """None if failures do not depend on the place, as when machines crash.

    The region of interest is standard normal in `points`. A plane is learned from few runs in any
    number of dimensions, and the nearest neighbours learn any shape in a few.
    """
    nearest = np.argsort((points**2).sum(axis=1), kind="stable")[:_MOST_RUNS]
    points, succeeded = points[nearest], succeeded[nearest]
    if succeeded.all() or succeeded.sum() <= _NEIGHBOURS:
        return None
    constant = _loss(np.full(len(points), succeeded.mean()), succeeded) - 2
    loss, chance = min(
        _by_plane(points, succeeded), _by_neighbours(points, succeeded), key=lambda fit: fit[0]
    )
    if constant <= loss:
        return None

    def log_chance(places: Array) -> Array:
        chances = chance(places)
        return np.where(chances < _HOPELESS, -np.inf, np.log(chances.clip(_HOPELESS)))

    return log_chance


def _loss(chances: Array, succeeded: Mask) -> float:
    return float(-np.log(np.where(succeeded, chances, 1 - chances).clip(0.01)).sum())


def _by_neighbours(points: Array, succeeded: Mask) -> tuple[float, Chance]:
    tree = KDTree(points)
    others = tree.query(points, _NEIGHBOURS + 1)[1][:, 1:]

    def chance(places: Array) -> Array:
        return np.asarray(succeeded[tree.query(places, _NEIGHBOURS)[1]].mean(axis=1))

    return _loss(succeeded[others].mean(axis=1), succeeded), chance


def _by_plane(points: Array, succeeded: Mask) -> tuple[float, Chance]:
    """Logistic regression, whose loss has Akaike's penalty, since it has seen the runs."""
    from scipy import optimize

    scale = np.median(abs(points)) + 1e-300
    terms = np.column_stack([np.ones(len(points)), points / scale])
    signs = np.where(succeeded, 1.0, -1.0)

    def objective(slopes: Array) -> tuple[float, Array]:
        margins = signs * (terms @ slopes)
        value = np.logaddexp(0, -margins).sum() + _RIDGE * slopes @ slopes / 2
        return value, _RIDGE * slopes - (signs * special.expit(-margins)) @ terms

    slopes = optimize.minimize(objective, np.zeros(terms.shape[1]), jac=True, method="L-BFGS-B").x

    def chance(places: Array) -> Array:
        return np.asarray(special.expit(slopes[0] + places @ slopes[1:] / scale))

    return _loss(chance(points), succeeded) + len(slopes), chance
