"""Which sensors lie in no cell of an unstructured mesh, such as on an island or a headland.

Interpolation makes its own triangles from the nodes, and those would bridge such land.
"""

from __future__ import annotations

import numpy as np

from dafilter._geometry.space import unit_vectors
from dafilter._offline.member import Member
from dafilter._offline.verticals import grid_of_field, split
from dafilter._series.observations import Observations
from dafilter._support.arguments import Array, Indices, Mask
from dafilter.observations._readers import cf

# What FVCOM, ADCIRC and FESOM call the table of each cell's nodes. UGRID marks it by its role.
_TABLES = {"nv", "element", "elements", "face_nodes"}
_MOST_CORNERS = 8
_NEAREST = 12  # nodes, whose cells are searched
_SLACK = 0.02  # of a cell, since a sensor on the coast may have been rounded


def is_off_the_mesh(member: Member, name: str, series: Observations) -> Mask:
    """For each sensor. All are false unless the files list cells whose nodes hold this field."""
    for table in _tables_of_cells(member):
        grid = grid_of_field(member, name, None)
        axes = grid.horizontal_axes(grid.fields[0])
        if len(axes) != 2 or not all(axis.size == np.nanmax(table) + 1 for axis in axes):
            continue
        nodes = np.column_stack([axis.ravel() for axis in axes])
        places = np.nan_to_num(split(series, grid)[0])
        if grid.on_earth:
            nodes, places = unit_vectors(nodes), unit_vectors(places)
        return ~_is_inside(np.nan_to_num(nodes), _triangles_of(table), places)
    return np.zeros(series.size, bool)


def _tables_of_cells(member: Member) -> list[Array]:
    """Each has a row for each cell. Nodes count from 0, and a corner that a cell lacks is NaN."""
    tables = []
    for label, variable in {**member.grid.variables, **member.stored.variables}.items():
        is_marked = label in _TABLES or variable.attrs.get("cf_role") == "face_node_connectivity"
        if is_marked and variable.ndim == 2 and 3 <= min(variable.shape) <= _MOST_CORNERS:
            table = cf.known_numbers(variable)
            table = table.T if len(table) < table.shape[1] else table
            table = np.where(table >= int(variable.attrs.get("start_index", 0)), table, np.nan)
            if not np.isnan(table).all():
                tables.append(table - np.nanmin(table))
    return tables


def _triangles_of(table: Array) -> Indices:
    fans = np.vstack([table[:, [0, k, k + 1]] for k in range(1, table.shape[1] - 1)])
    return np.asarray(fans[~np.isnan(fans).any(axis=1)], np.intp)


def _is_inside(nodes: Array, triangles: Indices, places: Array) -> Mask:
    from scipy import sparse, spatial  # slow to import

    def incidence(rows: Indices) -> sparse.csr_array:
        starts = rows.shape[1] * np.arange(len(rows) + 1)
        return sparse.csr_array((np.ones(rows.size), rows.ravel(), starts), (len(rows), len(nodes)))

    nearest = spatial.KDTree(nodes).query(places, min(_NEAREST, len(nodes)))[1]
    sensors, cells = (incidence(nearest) @ incidence(triangles).T).nonzero()
    corners = nodes[triangles[cells]]
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    weights = np.einsum("pij,pj->pi", np.linalg.pinv(sides), places[sensors] - corners[:, 0])
    is_inside = (weights.min(axis=1) >= -_SLACK) & (weights.sum(axis=1) <= 1 + _SLACK)
    return np.bincount(sensors[is_inside], minlength=len(places)) > 0
