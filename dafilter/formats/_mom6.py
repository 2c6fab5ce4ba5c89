"""The Modular Ocean Model, version 6."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

from dafilter._support.arguments import as_flag
from dafilter._support.units import factor_between
from dafilter.formats._format import Format
from dafilter.formats._sea_water import in_situ
from dafilter.formats._staggering import (
    angle_of_rows,
    centres_of_layers,
    eastward,
    first_of,
    halfway,
    moved,
    northward,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# The dimension of the faces → that of the cells, as restart files and output files call them.
_CELLS = {"lonq": "lonh", "latq": "lath", "xq": "xh", "yq": "yh"}
_DENSITY = 1035.0  # kg m-3, MOM6's default RHO_0
_DRY = 0.1  # m. On land every layer has a tiny thickness, and no sea is this shallow


class MOM6(Format):
    """MOM6's restart files, with its static file or ocean_geometry.nc as `grid`.

    It derives `temperature`, which is that in situ, `eastward_current` and `northward_current`.

    Args:
        conservative: the model was run with USE_CONTEMP_ABSSAL, which its files do not say.
    """

    derived = ("temperature", "eastward_current", "northward_current")

    def __init__(self, conservative: bool = False) -> None:
        self.conservative = as_flag(conservative, "conservative")

    def recognises(self, member: Dataset) -> bool:
        return {"lonh", "lath"} <= set(member.dims) or {"xh", "yh", "zl"} <= set(member.dims)

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        point = _point_of(field)
        for suffix in (f"_{point}", point):
            if f"geolon{suffix}" in member.variables:
                return member[f"geolon{suffix}"], member[f"geolat{suffix}"]
        if not point or "geolonb" not in member.variables:
            return None
        # ocean_geometry.nc has only the centres and the corners. A face lies between two corners.
        along = [faces for faces in _faces_of(member.geolonb) if faces not in field.dims]
        return moved(member.geolonb, member.geolatb, lambda x: _at_centres(x, member, along))

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        thickness = _thickness(member)
        if thickness is None or thickness.dims[-3] not in field.dims:
            return None
        height = -centres_of_layers(thickness, thickness.dims[-3])
        surface = first_of(member, "sfc")
        if surface is not None and factor_between(surface.attrs.get("units", "m"), "m") == 1:
            height = height + surface.fillna(0.0)
        return _at_faces(height, field)

    def mask(self, member: Dataset, field: DataArray) -> DataArray | None:
        point = _point_of(field)
        wet = first_of(member, f"wet_{point}" if point else "wet")
        thickness = _thickness(member)
        if wet is not None or thickness is None:
            return wet
        is_wet = thickness.sum([thickness.dims[-3]]) > _DRY
        return _at_faces(is_wet.astype(float), field) == 1

    def piece(self, file: Dataset) -> tuple[int | None, Mapping[str, tuple[int, int]]] | None:
        places = {}
        for name, axis in file.variables.items():
            if "domain_decomposition" in axis.attrs:
                lowest, highest, first, _ = map(int, axis.attrs["domain_decomposition"])
                places[str(name)] = first - lowest, highest - lowest + 1
        count = file.attrs.get("NumFilesInSet")
        return (int(count) if count else None, places) if places else None

    def temperature(self, member: Dataset) -> DataArray:
        """What a thermometer reads in a `member`."""
        theta = member["Temp"]
        return in_situ(theta, member["Salt"], self.height(member, theta), self.conservative)

    def eastward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return eastward(*self._currents(member))

    def northward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return northward(*self._currents(member))

    def _currents(self, member: Dataset) -> tuple[DataArray, DataArray, DataArray | float]:
        """At the cells' centres, with the angle of the rows."""
        along = _at_centres(member["u"].fillna(0.0), member)
        across = _at_centres(member["v"].fillna(0.0), member)
        if "geolon" not in member.variables:  # the cells then lie along meridians and parallels
            return along, across, 0.0
        angle = angle_of_rows(member.geolon, member.geolat, member.geolon.dims[-1])
        return along, across, type(angle)(angle.values, dims=along.dims[-2:])


def _point_of(field: DataArray) -> str:
    is_east, is_north = (
        not {*names}.isdisjoint(field.dims) for names in (("lonq", "xq"), ("latq", "yq"))
    )
    if is_east and is_north:
        return "c"
    return "u" * is_east + "v" * is_north


def _thickness(member: Dataset) -> DataArray | None:
    """In metres. Without the Boussinesq approximation, h is a mass."""
    if "h" not in member.variables or member.h.ndim < 3:
        return None
    is_mass = factor_between(member.h.attrs.get("units", ""), "kg m-2") is not None
    return member.h / _DENSITY if is_mass else member.h


def _has_both_edges(faces: int, cells: int) -> bool:
    """With symmetric memory there is a face before the first cell too."""
    return faces > cells


def _at_faces(array: DataArray, field: DataArray) -> DataArray:
    for faces in _faces_of(field):
        cells = _CELLS[str(faces)]
        before = int(_has_both_edges(field.sizes[faces], array.sizes[cells]))
        array = halfway(array, cells, faces, pad=(before, 1))
    return array


def _at_centres(
    array: DataArray, member: Dataset, along: list[Hashable] | None = None
) -> DataArray:
    for faces in _faces_of(array) if along is None else along:
        cells = _CELLS[str(faces)]
        before = int(not _has_both_edges(array.sizes[faces], member.sizes[cells]))
        array = halfway(array, faces, cells, pad=(before, 0))
    return array


def _faces_of(field: DataArray) -> list[Hashable]:
    return [dimension for dimension in field.dims if dimension in _CELLS]
