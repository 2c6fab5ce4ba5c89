"""Which observations reach which components, and how strongly."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import groups_of
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._geometry.distances import Geometry, geometry_of
from dafilter._geometry.space import HalfWidths, ObservationType, Space, by_direction, conformed
from dafilter._likelihoods.precomputed import Precomputed
from dafilter._localisation.domains import DomainBatches, Neighbours, everywhere
from dafilter._localisation.neighbours import PAIRS_IN_A_BATCH, Search, Taper
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, require_known

Found = TypeVar("Found")

EVERYWHERE = {"horizontal": np.inf}
_REMEMBERED = 4  # results of searches kept for each space, so that a fixed network is searched once


def taper_of(space: Space, half_widths: HalfWidths, kind: ObservationType | None = None) -> Taper:
    """The filter's taper, or that of an observation type with a reach or fields of its own."""
    horizontal, vertical = by_direction(space, half_widths, "localisation")
    usual = Taper(horizontal, vertical, not isinstance(half_widths, Mapping), None)
    if kind is None:
        return usual
    taper = usual if kind.localisation is None else _completed(space, kind.localisation, usual)
    if kind.updates is None:
        return taper
    require_known("field in `updates`:", kind.updates, space.field_names)
    # Columns that belong to no field, such as parameters, have the number −1 and are always reached.
    return taper._replace(fields=(-1, *map(space.field_names.index, kind.updates)))


def _completed(space: Space, half_widths: HalfWidths, usual: Taper) -> Taper:
    """A direction that a table leaves out keeps the filter's half-width."""
    taper = taper_of(space, half_widths)
    if isinstance(half_widths, Mapping):
        if "horizontal" not in half_widths:
            taper = taper._replace(horizontal=usual.horizontal)
        if half_widths.keys() == {"horizontal"}:
            taper = taper._replace(vertical=usual.vertical)
    return taper


def located(prior: Ensemble, likelihood: Likelihood) -> tuple[Space, Array]:
    """The state's space, and the observations' positions in it."""
    if prior.space is None:
        raise InputError(
            "Localisation needs to know where the components lie. Give the model `positions` or a "
            "`grid`; for a single update, pass update(..., model=model)."
        )
    sensors = conformed(prior.space, likelihood.operator.locate(prior.space))
    if sensors is None or len(sensors) != len(likelihood.y):
        raise InputError(
            f"Localisation needs to know where the observations lie. Give the operator "
            f"`positions`, one for each, with {prior.space.positions.shape[1]} coordinate(s)."
        )
    return prior.space, sensors


def _widest_group(space: Space, sensors: Array, likelihood: Likelihood) -> float:
    """How far apart sensors with correlated errors lie. Their whitened residuals are tapered."""
    if likelihood.error.independent:
        return 0.0
    groups = groups_of(likelihood.error, len(sensors))
    if groups is None:
        return np.inf
    geometry = geometry_of(space)
    _, first_of_group, group = np.unique(groups, return_index=True, return_inverse=True)
    points = geometry.embedded(sensors)
    return float(np.nan_to_num(geometry.distances(points, points[first_of_group[group]])).max())


def is_located(prior: Ensemble, likelihood: Likelihood) -> bool:
    """Whether localisation by distance is possible at any half-width."""
    try:
        space, sensors = located(prior, likelihood)
    except InputError:
        return False
    is_placed = _is_any_known(sensors) and _is_any_known(space.positions)
    return is_placed and not _widest_group(space, sensors, likelihood)


def _is_any_known(positions: Array) -> bool:
    """The first nearly always is, which spares a look at all the others."""
    return not (math.isnan(positions[0, 0]) and np.isnan(positions).all())


class _Network(NamedTuple):
    """The observations of one analysis, as a search takes them."""

    geometry: Geometry
    positions: Array
    tapers: list[Taper]
    taper_numbers: Indices  # of each observation

    def search(self, places: Array, fields: Indices, by_sensor: bool) -> Search:
        return Search(
            self.geometry,
            places,
            fields,
            self.positions,
            self.tapers,
            self.taper_numbers,
            by_sensor,
        )

    def remembered(self, purpose: str, searched: Callable[[], tuple[Found, Search]]) -> Found:
        """What `searched` finds, or has found before for the same purpose and the same network."""
        geometry = self.geometry
        key = purpose, self.tapers, self.positions.tobytes(), self.taper_numbers.tobytes()
        for known_key, result, _ in geometry.searches:
            if known_key == key:
                return result  # type: ignore[no-any-return]
        # Large results go before the new search is made, so that two are never held at once.
        small = [entry for entry in geometry.searches if entry[2] <= PAIRS_IN_A_BATCH]
        geometry.searches = small[: _REMEMBERED - 1]
        result, search = searched()
        geometry.searches.insert(0, (key, result, search.pairs))
        return result


# One analysis asks for its network several times, which counts in a small cycle.
_LATEST = weakref.WeakKeyDictionary[Precomputed, tuple[Space | None, HalfWidths, _Network]]()


def _network(prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths) -> _Network:
    if not isinstance(
        likelihood, Precomputed
    ):  # only those last for one analysis, and never change
        return _new_network(prior, likelihood, half_widths)
    space, latest_half_widths, network = _LATEST.get(likelihood, (None, None, None))
    if network is None or space is not prior.space or latest_half_widths is not half_widths:
        network = _new_network(prior, likelihood, half_widths)
        _LATEST[likelihood] = prior.space, half_widths, network
    return network


def _new_network(prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths) -> _Network:
    space, sensors = located(prior, likelihood)
    if space.kind_of is None:
        tapers = [taper_of(space, half_widths)]
        taper_numbers = np.zeros(len(sensors), np.intp)
    else:
        tapers = [taper_of(space, half_widths, kind) for kind in space.kinds]
        numbered = among_all(likelihood.operator)
        taper_numbers = space.kind_of if numbered is None else space.kind_of[numbered[0]]
    if _widest_group(space, sensors, likelihood) > min(taper.horizontal for taper in tapers):
        raise InputError(
            "Localisation needs independent errors, or errors that are correlated only between sensors "
            "within one half-width. Give variances, or a matrix of such blocks."
        )
    return _Network(geometry_of(space), sensors, tapers, taper_numbers)


def require_localisable(prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths) -> None:
    """Raises if positions are lacking, or if errors are correlated beyond a half-width."""
    _network(prior, likelihood, half_widths)


def domains_within(
    prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths
) -> DomainBatches:
    """The state's local domains, with the observations within twice the half-widths of each."""
    network = _network(prior, likelihood, half_widths)
    geometry = network.geometry

    def searched() -> tuple[DomainBatches, Search]:
        firsts, starts, components = geometry.domains(
            any(taper.horizontal < np.inf for taper in network.tapers),
            any(taper.vertical < np.inf for taper in network.tapers),
            any(taper.fields for taper in network.tapers),
        )
        search = network.search(geometry.positions[firsts], geometry.fields[firsts], False)
        return DomainBatches(starts, components, search.edges, search.near), search

    return network.remembered("state", searched)


def domains_of_observations(
    prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths | str | None
) -> DomainBatches:
    """Each observation as a local domain, with the observations near it."""
    count = len(likelihood.y)
    if half_widths is None or isinstance(half_widths, str):
        half_widths = EVERYWHERE
    network = _network(prior, likelihood, half_widths)

    def searched() -> tuple[DomainBatches, Search]:
        search = network.search(network.positions, np.full(count, -1), False)
        starts = np.arange(count + 1)
        return DomainBatches(starts, np.arange(count), search.edges, search.near), search

    return network.remembered("observations", searched)


def reach_of_sensors(
    prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths | str | None
) -> Iterator[tuple[Neighbours, int, int]]:
    """For a serial filter: what each sensor reaches, of the components followed by the sensors.

    They come a few at a time, with the first and the stop. Without localisation it is `everywhere`.
    """
    if half_widths is None or isinstance(half_widths, str):
        return iter([(everywhere(), 0, len(likelihood.y))])
    network = _network(prior, likelihood, half_widths)
    geometry = network.geometry

    def searched() -> tuple[Search, Search]:
        places = np.vstack([geometry.positions, network.positions])
        fields = np.append(geometry.fields, np.full(len(network.positions), -1))
        search = network.search(places, fields, True)
        return search, search

    search = network.remembered("serial", searched)
    return ((search.near(k), *ends) for k, ends in enumerate(itertools.pairwise(search.edges)))


def is_unreached(space: Space, sensors: Array, half_widths: HalfWidths) -> Mask:
    """Of each of a run's sensors: it lies beyond the reach of every place, or of every level."""
    geometry = geometry_of(space)
    result = np.zeros(len(sensors), bool)
    points = space.positions[geometry.is_placed]
    if not len(points) or (np.isnan(space.positions).all(axis=1)).any():
        return result  # a parameter is reached from everywhere
    tree_of_columns, _, _ = geometry.tree(geometry.columns)
    tree_of_sensors, placed, _ = geometry.tree(sensors)
    across = np.zeros(len(sensors))
    across[placed] = geometry.arc(tree_of_columns.query(tree_of_sensors.data)[0])
    up = np.zeros(len(sensors))
    if space.vertical is not None:
        up = _to_nearest_level(points[:, space.vertical.axis], sensors[:, space.vertical.axis])
    for number, kind in enumerate(space.kinds or [None]):
        chosen = slice(None) if space.kind_of is None else space.kind_of == number
        result[chosen] = taper_of(space, half_widths, kind).weights(across[chosen], up[chosen]) <= 0
    return result


def _to_nearest_level(levels: Array, wanted: Array) -> Array:
    levels = np.unique(levels)
    if np.isnan(
        levels
    ).any():  # a field without levels, such as a surface's, is near to all of them
        return np.zeros(len(wanted))
    above = np.searchsorted(levels, wanted).clip(max=len(levels) - 1)
    below = (above - 1).clip(0)
    return np.minimum(abs(levels[above] - wanted), abs(levels[below] - wanted))
