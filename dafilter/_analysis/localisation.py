"""Which observations reach which components, and how strongly."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dafilter._analysis.geometry import Geometry, geometry_of
from dafilter._analysis.sites import Reach, Sites
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import groups_of
from dafilter._core.likelihood import Likelihood
from dafilter._core.operator import among_all
from dafilter._core.space import HalfWidths, Kind, Space, by_direction, conformed
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError, require_known

EVERYWHERE = {"horizontal": np.inf}
_REMEMBERED = 4  # results of searches kept for each space, so that a fixed network is searched once
_PAIRS_AT_ONCE = 2_000_000


def gaspari_cohn(distances: Array) -> Array:
    """Gaspari and Cohn's (1999) taper, of distances in half-widths. It is zero from 2 on."""
    r = np.minimum(distances, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * np.maximum(r, 1.0))
    return np.where(r <= 1, near, far)


class Taper(NamedTuple):
    """Half-widths, each in its own axis' units.

    A round one is a function of the whole distance, and any other the product of two.
    """

    horizontal: float
    vertical: float
    is_round: bool
    fields: tuple[int, ...] | None  # the only ones that it reaches

    def weights(self, across: Array, up: Array) -> Array:
        """From the horizontal and the vertical distances. Those of unknown levels are NaN."""
        across, up = across / self.horizontal, np.nan_to_num(abs(up)) / self.vertical
        return (
            gaspari_cohn(np.hypot(across, up))
            if self.is_round
            else gaspari_cohn(across) * gaspari_cohn(up)
        )


def taper_of(space: Space, given: HalfWidths, kind: Kind | None = None) -> Taper:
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


def sites_within(prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths) -> Sites:
    space, sensors, tapers, chosen = _tapers(prior, likelihood, half_widths)
    geometry = geometry_of(space)
    distinctions = (
        any(taper.horizontal < np.inf for taper in tapers),
        any(taper.vertical < np.inf for taper in tapers),
        any(taper.fields for taper in tapers),
    )
    firsts, starts, components = geometry.sites(*distinctions)
    return Sites(
        starts, components, _remembered(geometry, distinctions, firsts, sensors, tapers, chosen)
    )


def reach_of_sensors(prior: Ensemble, likelihood: Likelihood, half_widths: HalfWidths) -> Reach:
    """For a serial filter: what each sensor reaches, of the components followed by the sensors."""
    space, sensors, tapers, chosen = _tapers(prior, likelihood, half_widths)
    return _remembered(geometry_of(space), "serial", None, sensors, tapers, chosen)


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
    for number, kind in enumerate(space.kinds or [Kind(None, None)]):
        chosen = slice(None) if space.kind_of is None else space.kind_of == number
        result[chosen] = taper_of(space, half_widths, kind).weights(across[chosen], up[chosen]) <= 0
    return result


def _remembered(
    geometry: Geometry,
    purpose: object,
    firsts: Indices | None,
    sensors: Array,
    tapers: list[Taper],
    chosen: Indices,
) -> Reach:
    """The reach of the components `firsts`; or for None, that of the sensors."""
    key = purpose, tapers, sensors.tobytes(), chosen.tobytes()
    for known, found in geometry.searches:
        if known == key:
            return found  # type: ignore[no-any-return]
    places, fields = geometry.positions, geometry.fields
    if firsts is None:
        places, fields = np.vstack([places, sensors]), np.append(fields, np.full(len(sensors), -1))
    else:
        places, fields = places[firsts], fields[firsts]
    parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    for number, taper in enumerate(tapers):
        own = np.flatnonzero(chosen == number)
        rows = np.flatnonzero(np.isin(fields, taper.fields) if taper.fields else fields >= -1)
        if len(own) and len(rows):
            parts += [
                (rows[i], own[j], w)
                for i, j, w in _pairs(geometry, places[rows], sensors[own], taper)
            ]
    rows, columns, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    rows, columns, count = (
        (columns, rows, len(sensors)) if firsts is None else (rows, columns, len(places))
    )
    order = np.argsort(rows * (columns.max(initial=0) + 1) + columns)
    found = Reach(
        np.searchsorted(rows[order], np.arange(count + 1)), columns[order], weights[order]
    )
    geometry.searches = [(key, found), *geometry.searches[: _REMEMBERED - 1]]
    return found


def _pairs(
    geometry: Geometry, places: Array, sensors: Array, taper: Taper
) -> Iterator[tuple[Indices, Indices, Array]]:
    """Each place and sensor within reach, and their weight. What lies nowhere is near to everything."""
    sensor_tree, placed, free = geometry.tree(sensors)
    levels = [
        np.zeros(len(x)) if geometry.vertical is None else x[:, geometry.vertical]
        for x in (places, sensors)
    ]
    first, count = 0, 1000
    while first < len(places):
        tree, own, nowhere = geometry.tree(places[first : first + count])
        pairs = tree.sparse_distance_matrix(
            sensor_tree, geometry.chord(2 * taper.horizontal), output_type="ndarray"
        )
        rows = (
            np.concatenate([own[pairs["i"]], nowhere.repeat(len(sensors)), own.repeat(len(free))])
            + first
        )
        columns = np.concatenate(
            [
                placed[pairs["j"]],
                np.tile(np.arange(len(sensors)), len(nowhere)),
                np.tile(free, len(own)),
            ]
        )
        across = np.append(geometry.arc(pairs["v"]), np.zeros(len(rows) - len(pairs)))
        if taper.vertical == np.inf:
            weights = gaspari_cohn(across / taper.horizontal)
        else:
            weights = taper.weights(across, levels[0][rows] - levels[1][columns])
        yield rows[weights > 0], columns[weights > 0], weights[weights > 0]
        first, count = (
            first + count,
            int(np.clip(count * _PAIRS_AT_ONCE / (len(rows) + 1), 1, 10 * count)),
        )
