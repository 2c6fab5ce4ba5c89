"""The points of a grid that surround a place, and their weights in a linear interpolation."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from dafilter._geometry.space import unit_vectors
from dafilter._support.arguments import Array, Indices, Mask
from dafilter._support.errors import InputError

_SLIVER = 3.0  # times its neighbours' size, beyond which a triangle bridges a bay and is no cell
_FAR_SIDE = -0.5  # the cosine of the angle from a grid's middle


class Stencil(NamedTuple):
    indices: Indices  # (corners, p)
    weights: Array
    is_outside: Mask


def across(points: Array, places: Array, periods: Array, on_sphere: bool) -> Stencil:
    """`points` are distinct. On a sphere both are (longitude from 0 to 360, latitude)."""
    axes, cells = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
    if np.prod([len(axis) for axis in axes], dtype=float) != len(points):
        if points.shape[1] != 2 or periods.any() or len(points) < 4:
            raise InputError(
                "The model's positions form no grid. Use Linear with your own weights."
            )
        return _in_triangles(points, places, on_sphere)
    lookup = np.empty([len(axis) for axis in axes], np.intp)
    lookup[cells] = np.arange(len(points))
    offsets = [
        np.arange(len(axis)) * stride // lookup.itemsize
        for axis, stride in zip(axes, lookup.strides, strict=True)
    ]
    found = along_axes(offsets, list(axes), places, periods, on_sphere)
    return found._replace(indices=lookup.ravel()[found.indices])


def along_axes(
    offsets: list[Indices], axes: list[Array], places: Array, periods: Array, on_sphere: bool
) -> Stencil:
    """On a regular grid with rising axes. A point's index is the sum of its `offsets` along each."""
    if on_sphere:
        return _on_meridians(offsets, axes[0], axes[1], places)
    return _in_boxes(offsets, axes, places, periods.tolist())


def _in_boxes(
    offsets: list[Indices], axes: list[Array], places: Array, periods: list[float]
) -> Stencil:
    brackets = [_bracket(*along) for along in zip(axes, places.T, periods, strict=True)]
    sides = (
        zip(own[b.indices], b.weights, strict=True)
        for own, b in zip(offsets, brackets, strict=True)
    )
    corners = list(itertools.product(*sides))
    return Stencil(
        np.array([sum(i for i, _ in corner) for corner in corners]),
        np.array([np.prod([w for _, w in corner], axis=0) for corner in corners]),
        np.any([bracket.is_outside for bracket in brackets], axis=0),
    )


def _bracket(axis: Array, where: Array, period: float) -> Stencil:
    count = len(axis)
    if period:
        where, axis = axis[0] + (where - axis[0]) % period, np.append(axis, axis[0] + period)
    slack = 1e-6 * (np.ptp(axis) or 1.0)
    fractional = np.interp(where, axis, np.arange(len(axis)))
    below = fractional.astype(np.intp)
    share, is_outside = fractional - below, (where < axis[0] - slack) | (where > axis[-1] + slack)
    return Stencil(np.array([below, below + 1]) % count, np.array([1 - share, share]), is_outside)


def _on_meridians(offsets: list[Indices], east: Array, north: Array, places: Array) -> Stencil:
    """A region starts after its widest gap in longitude, wherever that is."""
    gaps = np.diff(east, append=east[0] + 360)
    is_global = len(east) > 2 and gaps.max() <= 1.01 * np.sort(gaps)[-2]
    shift = 0 if is_global else -int(gaps.argmax()) - 1
    offsets, east = [np.roll(offsets[0], shift), offsets[1]], np.roll(east, shift)
    start = east[0] - 1e-4 * (
        not is_global
    )  # single precision must not send an edge round the globe
    axes, periods = [start + (east - start) % 360, north], [360.0 * is_global, 0.0]
    places = np.column_stack([start + (places[:, 0] - start) % 360, places[:, 1]])
    if not is_global or len(north) < 2:
        return _in_boxes(offsets, axes, places, periods)
    # Between the last row and the pole, the other end lies half-way round that row.
    last = np.where(places[:, 1] > 0, north[-1], north[0])
    is_polar = (abs(places[:, 1]) > abs(last)) & (90 - abs(last) <= 1.01 * np.diff(north).max())
    is_polar &= abs(places[:, 1]) <= 90
    if not is_polar.any():
        return _in_boxes(offsets, axes, places, periods)
    share = is_polar * (abs(places[:, 1]) - abs(last)) / np.maximum(180 - 2 * abs(last), 1e-9)
    places[is_polar, 1] = last[is_polar]
    near, far = (
        _in_boxes(offsets, axes, places + np.array([turn, 0]), periods) for turn in (0, 180)
    )
    weights = np.vstack([near.weights * (1 - share), far.weights * share])
    return Stencil(np.vstack([near.indices, far.indices]), weights, near.is_outside)


def _in_triangles(points: Array, places: Array, on_sphere: bool) -> Stencil:
    """For curvilinear and unstructured grids: those of Delaunay."""
    if not on_sphere:
        return _in_mesh(points, places, None)
    nodes, wanted = unit_vectors(points), unit_vectors(places)
    middle = nodes.mean(axis=0) + 1e-7 * np.array([1, 2, 3])
    middle /= np.linalg.norm(middle)
    found = _in_mesh(nodes, wanted, middle)
    # A map of the whole globe lacks the cells at its edge, which a map of the far side has.
    is_lost = found.is_outside & (wanted @ middle < _FAR_SIDE)
    if is_lost.any() and (nodes @ middle).min() < _FAR_SIDE:
        for whole, part in zip(found, _in_mesh(nodes, wanted[is_lost], -middle), strict=True):
            whole[..., is_lost] = part  # type: ignore[index]
    return found


def _in_mesh(nodes: Array, wanted: Array, middle: Array | None) -> Stencil:
    """On a sphere both are unit vectors, and are mapped to a plane about the `middle`."""
    from scipy.spatial import Delaunay, QhullError  # slow to import

    flat_nodes, flat_wanted = nodes, wanted
    if middle is not None:
        flat_nodes, flat_wanted = _stereographic(nodes, wanted, middle)
    centre = flat_nodes.mean(axis=0)
    try:
        mesh = Delaunay(flat_nodes - centre)
    except QhullError:
        raise InputError(
            "The model's positions lie on one line. Use Linear with your own weights."
        ) from None
    found = mesh.find_simplex(flat_wanted - centre, tol=1e-7)
    if middle is not None:
        found, weights = _on_the_sphere(mesh, nodes, wanted, found)
        found[(weights.min(axis=1) < -1e-6) & (wanted @ middle < _FAR_SIDE)] = -1
    else:
        own = np.einsum(
            "pij,pj->pi", mesh.transform[found, :2], flat_wanted - centre - mesh.transform[found, 2]
        )
        weights = np.column_stack([own, 1 - own.sum(axis=1)])
    corners = mesh.simplices[found]
    weights = np.nan_to_num(weights, nan=1.0).clip(0) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    sizes = np.linalg.norm(
        nodes[mesh.simplices] - nodes[np.roll(mesh.simplices, 1, axis=1)], axis=2
    ).max(axis=1)
    smallest = np.full(len(nodes), np.inf)
    np.minimum.at(smallest, mesh.simplices.ravel(), sizes.repeat(3))
    # On an edge between a cell and a sliver, either may have been found.
    used = np.where((weights > 1e-6)[..., None], nodes[corners], np.nan)
    longest = np.nan_to_num(np.linalg.norm(used - np.roll(used, 1, axis=1), axis=2)).max(axis=1)
    is_outside = (found < 0) | (longest > _SLIVER * smallest[corners].max(axis=1))
    return Stencil(corners.T.astype(np.intp), weights.T, is_outside)


def _on_the_sphere(mesh: Any, nodes: Array, wanted: Array, found: Indices) -> tuple[Indices, Array]:
    """The triangles and the weights. A map bends the sides, so a point may lie in a neighbour."""
    weights = np.zeros((len(found), 3))
    moved = np.arange(len(found))
    for steps_left in reversed(range(4)):
        corners = nodes[mesh.simplices[found[moved]]].transpose(0, 2, 1)
        weights[moved] = np.einsum("pij,pj->pi", np.linalg.pinv(corners), wanted[moved])
        neighbours = mesh.neighbors[found[moved], weights[moved].argmin(axis=1)]
        is_beyond = (weights[moved].min(axis=1) < -1e-6) & (neighbours >= 0) & (found[moved] >= 0)
        moved = moved[is_beyond]
        if steps_left:
            found[moved] = neighbours[is_beyond]
    return found, weights


def _stereographic(nodes: Array, wanted: Array, middle: Array) -> tuple[Array, Array]:
    """It keeps circles, and so Delaunay's triangles. Its pole is opposite the `middle`."""
    frame = np.linalg.qr(np.column_stack([middle, np.eye(3)]))[0]
    frame *= np.sign(frame[:, 0] @ middle)
    first, second = ((x @ frame[:, 1:]) / (1 + 1e-12 + x @ frame[:, :1]) for x in (nodes, wanted))
    return first, second


def within_columns(
    levels: Array, starts: Indices, columns: Indices, wanted: Array, surface: int, is_whole: bool
) -> Stencil:
    """Column c has the rising `levels[starts[c]:starts[c + 1]]`. The indices count in `levels`.

    At the end towards the `surface`, which is 0 or −1, the last level holds a little further. It
    holds as far as 0 if that is near, or if the column `is_whole` and so reaches the sea's surface.
    """
    first, last = starts[columns], starts[columns + 1] - 1
    low, high = first.copy(), last.copy()
    while (high - low > 1).any():
        middle = (low + high) // 2
        is_below = levels[middle] <= wanted
        low, high = (
            np.where(is_below, middle, low),
            np.where(is_below | (high - low < 2), high, middle),
        )
    step = levels[high] - levels[low]
    share = np.where(step > 0, (wanted - levels[low]) / np.where(step > 0, step, 1.0), 0.0).clip(
        0, 1
    )
    slacks = [1e-6 * (levels[last] - levels[first] + abs(wanted))] * 2
    edge = levels[(first, last)[surface]]
    third = levels[(np.minimum(first + 2, last), np.maximum(last - 2, first))[surface]]
    reaches_zero = is_whole | (abs(edge) <= step) | (abs(edge) < abs(third - edge))
    reaches_zero &= abs(edge) <= abs(third)
    slacks[surface] = slacks[surface] + np.where(reaches_zero, abs(edge), step / 2)
    is_outside = (wanted < levels[first] - slacks[0]) | (wanted > levels[last] + slacks[1])
    return Stencil(np.array([low, high]), np.array([1 - share, share]), is_outside)
