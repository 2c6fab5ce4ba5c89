"""A dataset cut to what is selected, with the ragged arrays of CF's chapter 9 kept in step."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from dafilter._support.arguments import Indices, Mask
from dafilter._support.errors import InputError, unknown
from dafilter._support.labels import folded
from dafilter.observations._readers.cf import attribute, known_numbers
from dafilter.observations._readers.groups import Scope, path_among
from dafilter.observations._readers.options import Lookup, as_list
from dafilter.observations._readers.packing import Packing
from dafilter.observations._readers.sizes import (
    FOR_A_NUMBER,
    FOR_AN_INDEX,
    require_room_for_chunks,
    require_size,
)
from dafilter.observations._records import MOST_VALUES

_READ_ONE_BY_ONE = 200  # indices; more are read as the whole stretch that they span
_FLAG = re.compile("qc|qual|flag|data_mode", re.IGNORECASE)


def label_text(label: Any) -> str:
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip(" \0")


class Sampling:
    """Reads only the chosen part of a variable, and never before its size has been checked.

    Attributes:
        variables, paths, distant, coordinates, attributes: those of the `Scope`.
        parents: a ragged dimension → the dimension of its stations or profiles.
    """

    def __init__(self, scope: Scope) -> None:
        self.variables = scope.variables
        self.paths = scope.paths
        self.distant = scope.distant
        self.coordinates = scope.coordinates
        self.attributes = scope.attributes
        self._sizes = {d: size for v in self.variables.values() for d, size in v.sizes.items()}
        self._chosen: dict[Hashable, Indices] = {}
        self._links: dict[Hashable, str] = {}
        self._parent_rows: dict[Hashable, Indices] = {}
        self.parents: dict[Hashable, Hashable] = {}
        for name, v in self.variables.items():
            sample, instance = (v.attrs.get(f"{kind}_dimension") for kind in ("sample", "instance"))
            if v.ndim == 1 and sample in self._sizes:
                self.parents[sample], self._links[sample] = v.dims[0], name
            elif v.ndim == 1 and instance in self._sizes:
                self.parents[v.dims[0]], self._links[v.dims[0]] = instance, name
        for name, v in self.variables.items():  # names and labels are often stored as characters
            if v.dtype == "S1" and v.ndim and v.size <= MOST_VALUES and self._is_length(v.dims[-1]):
                self.variables[name] = xr.decode_cf(xr.Dataset({"v": _as_characters(v)})).v.variable

    def _is_length(self, dimension: Hashable) -> bool:
        return all(
            v.dtype == "S1" or v.dtype.kind == "S"
            for v in self.variables.values()
            if dimension in v.dims
        )

    def name(self, asked: object) -> str:
        """Of the variable that a user means by a name or a path."""
        near = [name for name in self.variables if name not in self.distant]
        lookup = Lookup(near, "variable")
        if str(asked) in lookup:
            return near[lookup[str(asked)]]
        names = {path: name for name, path in self.paths.items()}
        return names[path_among(list(names), asked)]

    def listed(self, name: str, key: str) -> list[str]:
        """The variables that one of this variable's attributes names."""
        words = str(attribute(self.variables[name], key)).split()
        return [other for other in words if other in self.variables]

    def size(self, dimension: Hashable) -> int:
        return len(self._chosen[dimension]) if dimension in self._chosen else self._sizes[dimension]

    def rows(self, dimension: Hashable) -> Indices:
        """Those of the file that are chosen."""
        if dimension not in self._chosen:
            require_size(self._sizes[dimension], f"the dimension {dimension}", FOR_AN_INDEX)
        return (
            self._chosen[dimension]
            if dimension in self._chosen
            else np.arange(self._sizes[dimension])
        )

    def lineage(self, dimension: Hashable) -> list[Hashable]:
        """It, its profile's dimension and its station's, as far as there are any."""
        found = [dimension]
        while (parent := self.parents.get(found[-1])) is not None and parent not in found:
            found.append(parent)
        return found

    def keep(self, dimension: Hashable, positions: Indices | Mask) -> None:
        """Among the rows that are chosen so far."""
        self._chosen[dimension] = self.rows(dimension)[positions]
        for child in (child for child, parent in self.parents.items() if parent == dimension):
            if child not in self.lineage(dimension):
                self.keep(child, self.parent_of(child) >= 0)

    def parent_of(self, dimension: Hashable) -> Indices:
        """For each chosen row, its parent's place among the chosen; −1 if it has none."""
        parent, link = self.parents[dimension], self.variables[self._links[dimension]]
        if dimension not in self._parent_rows:
            longest = max(self._sizes[dimension], self._sizes[parent])
            require_size(longest, f"the dimension {dimension}", FOR_A_NUMBER)
            rows = np.nan_to_num(known_numbers(link), nan=-1).astype(np.intp)
            if link.dims != (dimension,):  # they are counts
                if (total := rows.clip(0).sum()) > self._sizes[dimension]:
                    raise InputError(
                        f"{self._links[dimension]} counts {total} samples, but there are "
                        f"{self._sizes[dimension]}. Restore the file."
                    )
                rows = np.r_[
                    np.repeat(np.arange(len(rows)), rows.clip(0)),
                    np.full(self._sizes[dimension] - total, -1),
                ]
            if rows.max(initial=-1) >= self._sizes[parent]:
                raise InputError(
                    f"{self._links[dimension]} points beyond the last {parent}. It must count from 0."
                )
            self._parent_rows[dimension] = rows.clip(-1)
        places = np.full(self._sizes[parent] + 1, -1)
        places[self.rows(parent)] = np.arange(self.size(parent))
        return places[self._parent_rows[dimension][self.rows(dimension)]]

    def read(self, name: str) -> xr.Variable:
        variable, first, then = self.variables[name], {}, {}
        for dimension in (d for d in variable.dims if d in self._chosen):
            first[dimension] = rows = self._chosen[dimension]
            if len(rows) > _READ_ONE_BY_ONE or not len(rows):
                low = rows.min() if len(rows) else 0
                first[dimension], then[dimension] = slice(low, rows.max(initial=-1) + 1), rows - low  # type: ignore[assignment]
        stretch = variable.isel(first)
        require_size(stretch.size, name, FOR_A_NUMBER)
        require_room_for_chunks(stretch.shape, variable.encoding.get("chunksizes"), name)
        return stretch.compute().isel(then)

    def spread(
        self, values: NDArray[Any], own: Sequence[Hashable], dims: Sequence[Hashable]
    ) -> NDArray[Any]:
        """Values along the dimensions `own`, repeated along `dims`."""
        variable = xr.Variable(own, values, fastpath=True)
        for dimension in dims:
            for child, parent in reversed(
                list(zip(line := self.lineage(dimension), line[1:], strict=False))
            ):
                if parent in variable.dims and parent not in dims:
                    variable = variable.isel({parent: xr.Variable([child], self.parent_of(child))})
        return variable.set_dims({dimension: self.size(dimension) for dimension in dims}).values

    def covers(self, dims: Sequence[Hashable], name: str) -> bool:
        """Whether the variable can be spread along these."""
        return set(self.variables[name].dims) <= {d for own in dims for d in self.lineage(own)}

    def count(self, name: str) -> int:
        return math.prod(self.size(dimension) for dimension in self.variables[name].dims)

    def labels(self, name: str) -> NDArray[Any]:
        variable = self.read(name)
        values = variable.values
        is_whole = False
        if variable.dtype.kind in "fiu":
            packing = Packing(variable)
            is_scaled = any(attribute(variable, key, 0) for key in ("scale_factor", "add_offset"))
            values = known_numbers(variable) if is_scaled else packing.as_meant(values)
            # xarray makes floats of integers that have a fill value.
            is_whole = (
                packing.stored_type.kind in "iu" and not is_scaled and values.dtype.kind == "f"
            )
        codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
        texts = [f"{label:.15g}" if is_whole else label_text(label) for label in distinct]
        return np.array(texts, object)[codes].reshape(values.shape)

    def select(self, select: Mapping[str, Any]) -> list[tuple[str, Mask]]:
        """Cut along each variable with one dimension. Of the others, returns where they match."""
        masks = []
        for asked, kept in select.items():
            labels = self.labels(name := self.name(asked))
            wanted = [label_text(label) for label in as_list(kept)]
            ranks = {folded(label): rank for rank, label in enumerate(wanted)}
            distinct, codes = np.unique(labels, return_inverse=True)
            present = [folded(label) for label in distinct]
            absent = [label for label in wanted if folded(label) not in set(present)]
            # A flag's list of good codes serves for many files, not all of which hold each code.
            marks = self.variables[name].attrs.keys() & {"flag_values", "flag_masks", "conventions"}
            is_flag = marks or _FLAG.search(name)
            if absent and (len(absent) == len(wanted) or not is_flag):
                raise unknown(f"value of {name}:", absent[0], distinct)
            rank = np.array([ranks.get(label, -1) for label in present])[codes].reshape(
                labels.shape
            )
            if labels.ndim == 1:
                self.keep(
                    self.variables[name].dims[0],
                    np.argsort(rank, kind="stable")[(rank < 0).sum() :],
                )
            elif labels.ndim:
                masks.append((name, {label for label in distinct if folded(label) in ranks}))
        return [(name, np.isin(self.labels(name), list(kept))) for name, kept in masks]


def _as_characters(variable: xr.Variable) -> xr.Variable:
    lazy = variable.copy(deep=False)
    lazy.attrs = {
        k: v for k, v in variable.attrs.items() if k in ("cf_role", "conventions", "standard_name")
    }
    return lazy
