"""Which observations reach which components, and how strongly."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import groups_of
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._geometry.distances import Geometry, geometry_of
from dafilter._geometry.space import HalfWidths, ObservationType, Space, by_direction, conformed
from dafilter._localisation.domains import DomainBatches, Neighbours, everywhere
from dafilter._localisation.neighbours import PAIRS_IN_A_BATCH, Search, Taper
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, require_known

Found = TypeVar("Found")

EVERYWHERE = {"horizontal": np.inf}
_REMEMBERED = 4  # results of searches kept for each space, so that a fixed network is searched once


def taper_of(space: Space, given: HalfWidths, kind: ObservationType | None = None) -> Taper:
    fields = None
    if kind is not None and kind.updates is not None:
        require_known("field in `updates`:", kind.updates, space.field_names)
        fields = (-1, *(space.field_names.index(name) for name in kind.updates))
    if kind is not None and kind.localisation is not None:
        own, usual = kind.localisation, taper_of(space, given)
        taper = taper_of(space, own)._replace(fields=fields)
        if isinstance(own, Mapping):  # what it leaves out is the filter's
            taper = taper if "horizontal" in own else taper._replace(horizontal=usual.horizontal)
            taper = (
                taper if own.keys() - {"horizontal"} else taper._replace(vertical=usual.vertical)
            )
        return taper
    return Taper(
        *by_direction(space, given, "localisation"), not isinstance(given, Mapping), fields
    )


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
    if (groups := groups_of(likelihood.error, len(sensors))) is None:
        return np.inf
    geometry, firsts = geometry_of(space), np.unique(groups, return_index=True, return_inverse=True)
    points = geometry.embedded(sensors)
    return float(np.nan_to_num(geometry.distances(points, points[firsts[1][firsts[2]]])).max())


def is_located(prior: Ensemble, likelihood: Likelihood) -> bool:
    """Whether localisation by distance is possible at any half-width."""
    try:
        space, sensors = located(prior, likelihood)
    except InputError:
        return False
    is_placed = not (np.isnan(sensors).all() or np.isnan(space.positions).all())
    return is_placed and not _widest_group(space, sensors, likelihood)


def _tapers(
    prior: Ensemble, likelihood: Likelihood, given: HalfWidths
) -> tuple[Space, Array, list[Taper], Indices]:
    """The space, the sensors' positions, and each sensor's place among the tapers."""
    space, sensors = located(prior, likelihood)
    tapers, chosen = [taper_of(space, given)], np.zeros(len(sensors), np.intp)
    if space.kind_of is not None:
        tapers, own = (
            [taper_of(space, given, kind) for kind in space.kinds],
            among_all(likelihood.operator),
        )
        chosen = space.kind_of if own is None else space.kind_of[own[0]]
    if _widest_group(space, sensors, likelihood) > min(taper.horizontal for taper in tapers):
        raise InputError(
            "Localisation needs independent errors, or errors that are correlated only between sensors "
            "within one half-width. Give variances, or a matrix of such blocks."
        )
    return space, sensors, tapers, chosen


def domains_within(
    prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths
) -> DomainBatches:
    space, sensors, tapers, chosen = _tapers(prior, likelihood, half_widths)
    geometry = geometry_of(space)

    def searched() -> tuple[DomainBatches, Search]:
        firsts, starts, components = geometry.domains(
            any(taper.horizontal < np.inf for taper in tapers),
            any(taper.vertical < np.inf for taper in tapers),
            any(taper.fields for taper in tapers),
        )
        places, fields = geometry.positions[firsts], geometry.fields[firsts]
        search = Search(geometry, places, fields, sensors, tapers, chosen, False)
        return DomainBatches(starts, components, search.edges, search.near), search

    return _remembered(geometry, ("domains", tapers, sensors.tobytes(), chosen.tobytes()), searched)


def reach_of_sensors(
    prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths | str | None
) -> Iterator[tuple[Neighbours, int, int]]:
    """For a serial filter: what each sensor reaches, of the components followed by the sensors.

    They come a few at a time, with the first and the stop. Without localisation it is `everywhere`.
    """
    if half_widths is None or isinstance(half_widths, str):
        return iter([(everywhere(), 0, len(likelihood.y))])
    space, sensors, tapers, chosen = _tapers(prior, likelihood, half_widths)
    geometry = geometry_of(space)

    def searched() -> tuple[Search, Search]:
        places = np.vstack([geometry.positions, sensors])
        fields = np.append(geometry.fields, np.full(len(sensors), -1))
        return (Search(geometry, places, fields, sensors, tapers, chosen, True),) * 2

    search = _remembered(
        geometry, ("serial", tapers, sensors.tobytes(), chosen.tobytes()), searched
    )
    return ((search.near(k), *own) for k, own in enumerate(itertools.pairwise(search.edges)))


def is_unreached(space: Space, sensors: Array, half_widths: HalfWidths) -> Mask:
    """Of each of a run's sensors: it lies beyond the reach of every place, or of every level."""
    geometry, result = geometry_of(space), np.zeros(len(sensors), bool)
    points = space.positions[geometry.is_placed]
    if not len(points) or (np.isnan(space.positions).all(axis=1)).any():
        return result  # a parameter is reached from everywhere
    tree, (own, placed, _) = geometry.tree(geometry.columns)[0], geometry.tree(sensors)
    across, up = np.zeros((2, len(sensors)))
    across[placed] = geometry.arc(tree.query(own.data)[0])
    if (
        space.vertical is not None
        and not np.isnan(levels := np.unique(points[:, space.vertical.axis])).any()
    ):
        wanted = sensors[:, space.vertical.axis]
        above = np.searchsorted(levels, wanted).clip(max=len(levels) - 1)
        up = np.minimum(abs(levels[above] - wanted), abs(levels[(above - 1).clip(0)] - wanted))
    for number, kind in enumerate(space.kinds or [ObservationType(None, None)]):
        chosen = slice(None) if space.kind_of is None else space.kind_of == number
        result[chosen] = taper_of(space, half_widths, kind).weights(across[chosen], up[chosen]) <= 0
    return result


def _remembered(
    geometry: Geometry, key: object, searched: Callable[[], tuple[Found, Search]]
) -> Found:
    for known, found, _ in geometry.searches:
        if known == key:
            return found  # type: ignore[no-any-return]
    small = [entry for entry in geometry.searches if entry[2] <= PAIRS_IN_A_BATCH]
    geometry.searches = small[: _REMEMBERED - 1]
    found, search = searched()
    geometry.searches.insert(0, (key, found, search.pairs))
    return found
