"""One member, as its format and the case's keys explain it. Nothing is read until it is asked for."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dafilter._geometry.coordinates import fields_in
from dafilter._geometry.grid import is_blank
from dafilter._offline.conforming import conformed
from dafilter._offline.lazy import dataset_of, lazy_variable
from dafilter._offline.model_files import unpacked
from dafilter._offline.view import View, factor_for, label_and_units
from dafilter._support.errors import DafilterError, InputError, listing, require_known
from dafilter._support.registry import explain
from dafilter.observations._readers import cf

_STANDARD_GRAVITY = 9.80665
_OF_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_OF_PACKING |= {"valid_range", "valid_min", "valid_max"}


class Member:
    """`whole` is as it is stored, and `grid` is the grid file.

    Attributes:
        record: the index that is selected along some dimensions.
        stored: the variables at that record, with nothing unpacked.
        in_file: the variables before any member is taken from a file that holds them all.
    """

    def __init__(
        self, whole: xr.Dataset, grid: xr.Dataset, view: View, record: Mapping[str, int]
    ) -> None:
        self.whole = whole
        self.in_file = whole.variables
        self.view = view
        self.record = record
        self.stored = whole.isel(record) if record else whole
        self._whole_grid = grid
        alike = {x: k for x, k in record.items() if grid.sizes.get(x) == whole.sizes[x]}
        lone = {x: 0 for x, size in grid.sizes.items() if size == 1 and x not in self.stored.dims}
        self.grid = grid.isel(alike | lone, drop=True) if alike or lone else grid
        self._last_derived: dict[str, xr.Variable] = {}

    @classmethod
    def of(cls, whole: xr.Dataset, grid: xr.Dataset, view: View) -> Member:
        """At the record that is analysed."""
        require_known("dimension to `select` from:", view.select, [str(x) for x in whole.dims])
        for dimension, index in view.select.items():
            size = whole.sizes[dimension]
            if not -size <= index < size:
                raise InputError(
                    f"Its {dimension} has {size} record(s). `select` one from 0 to {size - 1}, "
                    "or -1 for the last."
                )
        member = cls(whole, grid, view, {})
        record = (member.formats_record() if view.takes_record else {}) | dict(view.select)
        return member.at(record) if record else member

    def at(self, record: Mapping[str, int]) -> Member:
        return Member(self.whole, self._whole_grid, self.view, {**self.record, **record})

    def with_all_records(self) -> Member:
        return Member(self.whole, self._whole_grid, self.view, {}) if self.record else self

    def formats_record(self) -> dict[str, int]:
        """Along the dimensions that still have several."""
        record = self.with_all_records().ask("record")
        return {x: int(k) for x, k in record.items() if self.stored.sizes.get(x, 1) > 1}

    @functools.cached_property
    def known(self) -> xr.Dataset:
        """What a format is shown."""
        sizes = self.stored.sizes
        of_grid = {
            name: variable
            for name, variable in self.grid.variables.items()
            if all(sizes.get(x, size) == size for x, size in variable.sizes.items())
        }
        variables = of_grid | dict(self.stored.variables)
        decoded = {name: _decoded(variable) for name, variable in variables.items()}
        return dataset_of(decoded, self.grid.attrs | self.stored.attrs)

    def ask(self, method: str, *arguments: Any) -> Any:
        """What the format says of this member."""
        owner = f"The format {type(self.view.format).__name__}"
        try:
            result = getattr(self.view.format, method)(self.known, *arguments)
            return list(result) if isinstance(result, Iterator) else result
        except (DafilterError, OSError, MemoryError):
            raise
        except KeyError as error:
            lacking = str(error.args[0]).partition(". ")[0].removeprefix("No variable named ")
            raise InputError(
                f"{owner} needs {lacking} for its {method}, which is in neither the members nor "
                "their `grid`. Add it."
            ) from error
        except Exception as error:
            raise InputError(f"{owner} raised {explain(error)} in its {method}.") from error

    @functools.cached_property
    def observable(self) -> list[str]:
        """The names of the stored fields, and of those that can be derived."""
        totals = [f"{name}_total" for name in self.view.totals_in(self.stored)]
        return list(dict.fromkeys([*fields_in(self.stored), *self.view.format.derived, *totals]))

    def variable(self, name: str) -> xr.Variable:
        """A field as it is stored, or as it is derived."""
        if name in self.stored.variables:
            return self.stored.variables[name]
        if name not in self._last_derived:
            self._last_derived = {name: self._derived(name)}
        return self._last_derived[name]

    def values(self, name: str) -> Any:
        """Of a whole field, with NaN in its masked cells."""
        variable = self.variable(name)
        values = unpacked(variable.compute())
        is_masked = is_blank(values)
        mask = self.mask(name)
        if mask is not None:
            is_masked |= masked_cells(mask, variable.dims, [slice(None)] * variable.ndim)
        return np.where(is_masked, np.nan, values)

    def mask(self, name: str) -> xr.Variable | None:
        """Along some or all of this field's dimensions, and perhaps not yet read."""
        keys = self.view.mask
        label = keys if isinstance(keys, str) else keys.get(name)
        if label is None:
            found = self.ask("mask", self._as_shown(name))
            # A format's mask is not meant for such as a parameter, which lies on no grid.
            if found is None or found.size > self.variable(name).size:
                return None
            label, stored = found.name or "of the format", found.variable
        else:
            stored = self._found("mask", label)
        mask = self._conformed(stored, name)
        if mask is None:
            raise InputError(
                f"The mask {label} has the dimensions {dict(stored.sizes)}, which do not fit the "
                f"{dict(self.variable(name).sizes)} of {name}. Give each field its own, as in "
                f'mask = {{ {name} = "..." }}.'
            )
        return mask

    def position(self, name: str) -> dict[str, tuple[str, xr.Variable]]:
        """Its "lon" and "lat" in degrees, each after a label; as far as the keys or the format tell.

        On a plane, the keys give its "x" and "y" in metres instead.
        """
        found = {}
        for key in ("lon", "lat", "x", "y"):
            declared = self._declared(key, name)
            if declared is not None:
                found[key] = declared
        of_format = None if len(found) == 2 else self.ask("position", self._as_shown(name))
        for key, array in zip(("lon", "lat"), of_format or (), strict=False):
            variable = self._conformed(array.variable, name)
            if variable is not None:
                found.setdefault(key, (str(array.name or ""), variable))
        return found

    def level(self, name: str, quantity: str, across: Collection[Any]) -> xr.Variable | None:
        """A field's "height" in m or its "pressure" in Pa. `across` are its horizontal dimensions."""
        keys = ("height", "depth", "thickness", "geopotential")
        for key in keys if quantity == "height" else ("pressure",):
            declared = self._declared(key, name, across)
            if declared is not None:
                return _as_level(key, declared[1], across)
        found = self.ask(quantity, self._as_shown(name))
        return None if found is None else self._conformed(found.variable, name, across)

    def require_fitting_keys(self, names: Sequence[str]) -> None:
        for key, entries in self.view.coordinates.items():
            for entry in entries:
                label = label_and_units(entry)[0]
                variable = self._found("coordinate", label)
                factor_for(key, entry, variable)
                shapes = {self.variable(name).dims: name for name in names}
                if all(
                    conformed(variable, self.variable(x), self.stored, any_way=True) is None
                    for x in shapes.values()
                ):
                    raise InputError(
                        f"The coordinate {label} has the dimensions {dict(variable.sizes)}, which fit "
                        f"none of {listing(names)}. Correct `coordinates`."
                    )

    def _derived(self, name: str) -> xr.Variable:
        require_known("field", [name], self.observable)
        if name not in self.view.format.derived:
            part = name.removesuffix("_total")
            categories = list(self.view.totals_in(self.stored)[part])
            stored = self.variable(part)
            parts = xr.Variable(stored.dims, self.values(part), _decoded(stored).attrs)
            return parts.sum(categories, skipna=True, min_count=1, keep_attrs=True)
        found = self.ask(name)
        if not isinstance(found, xr.DataArray):
            raise InputError(f"The format's {name} must return a DataArray, not {found!r:.40}.")
        # Arithmetic keeps the attributes of its operands, which are no longer true.
        kept = {key: found.attrs[key] for key in ("units", "coordinates") if key in found.attrs}
        return xr.Variable(found.dims, found.values.astype(float), kept)

    def _as_shown(self, name: str) -> xr.DataArray:
        # Indexing a Dataset goes through all its variables, of which there may be thousands.
        is_stored = name in self.known.variables and name in self.stored.variables
        return xr.DataArray(
            self.known.variables[name] if is_stored else self.variable(name), name=name
        )

    def _found(self, kind: str, label: str) -> xr.Variable:
        for data in (self.stored, self.grid):
            if label in data.variables:
                return data.variables[label]
        known = [str(name) for name in (*self.stored.variables, *self.grid.variables)]
        require_known(f"variable for the {kind}, in the members or their `grid`:", [label], known)
        raise AssertionError

    def _conformed(
        self, variable: xr.Variable, name: str, across: Collection[Any] | None = None
    ) -> xr.Variable | None:
        return conformed(variable, self.variable(name), self.stored, across)

    def _declared(
        self, key: str, name: str, across: Collection[Any] | None = None
    ) -> tuple[str, xr.Variable] | None:
        """The first variable of this key that fits the field, in the key's usual units."""
        for entry in self.view.coordinates.get(key, ()):
            label = label_and_units(entry)[0]
            variable = self._conformed(self._found("coordinate", label), name, across)
            if variable is not None:
                values = cf.known_numbers(variable) * factor_for(key, entry, variable)
                return label, xr.Variable(variable.dims, values)
        return None


def masked_cells(mask: xr.Variable, dimensions: Sequence[Any], slab: Sequence[slice]) -> Any:
    """Where the model does not compute, so that it broadcasts to this slab of a field."""
    part = mask.isel(dict(zip(dimensions, slab, strict=True)), missing_dims="ignore")
    numbers = part.values if part.dtype == bool else cf.known_numbers(part)
    values = xr.Variable(part.dims, numbers).set_dims(dimensions).values
    return (values == 0) | np.isnan(values)


def _as_level(key: str, variable: xr.Variable, across: Collection[Any]) -> xr.Variable:
    if key == "thickness":
        down = next(x for x in reversed(variable.dims) if x not in across)
        return variable / 2 - variable.cumsum([down])
    return variable * {"depth": -1.0, "geopotential": 1 / _STANDARD_GRAVITY}.get(key, 1.0)


def _decoded(variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind not in "fiu":
        return variable

    def read(slab: tuple[slice, ...]) -> Any:
        values = unpacked(variable[slab].compute())
        return np.where(is_blank(values), np.nan, values)

    attributes = {key: value for key, value in variable.attrs.items() if key not in _OF_PACKING}
    # xarray may have moved these to the encoding.
    for key in {"coordinates", "formula_terms"} & variable.encoding.keys():
        attributes.setdefault(key, variable.encoding[key])
    is_single = variable.dtype == np.float32
    return lazy_variable(variable.sizes, np.float32 if is_single else float, read, attributes)
