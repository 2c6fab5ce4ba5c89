"""The Weather Research and Forecasting model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dafilter.formats._dates import dates_in, newest
from dafilter.formats._format import Format
from dafilter.formats._staggering import angle_of_rows, eastward, first_of, halfway, northward

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# These are WRF's own, from share/module_model_constants.F.
_GRAVITY = 9.81
_BASE_THETA = 300.0
_KAPPA = 2 / 7
_VAPOUR_OVER_DRY = 461.6 / 287.0
_ACROSS = {"west_east": "WEST-EAST", "south_north": "SOUTH-NORTH"}


class WRF(Format):
    """WRF-ARW's wrfinput, wrfout and wrfrst files.

    It derives `temperature`, `potential_temperature`, `pressure_of_air`, `specific_humidity`,
    `eastward_wind` and `northward_wind`, and those winds with `_10m`.
    """

    derived = (
        *("temperature", "potential_temperature", "pressure_of_air", "specific_humidity"),
        *("eastward_wind", "northward_wind", "eastward_wind_10m", "northward_wind_10m"),
    )

    def recognises(self, member: Dataset) -> bool:
        return "XLONG" in member.variables and _ACROSS.keys() <= set(member.dims)

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        point = "_V" if "south_north_stag" in field.dims else ""
        point = "_U" if "west_east_stag" in field.dims else point
        if f"XLONG{point}" not in member.variables:
            return None
        return member[f"XLONG{point}"], member[f"XLAT{point}"]

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        if "soil_layers_stag" in field.dims and {"HGT", "ZS"} <= member.variables.keys():
            return member.HGT - member.ZS
        perturbation = first_of(member, "PH", "PH_2")
        if perturbation is None or "PHB" not in member.variables or not _has_levels(field):
            return None
        return _at(field, (perturbation.astype(float) + member.PHB) / _GRAVITY)

    def pressure(self, member: Dataset, field: DataArray) -> DataArray | None:
        if not {"P", "PB"} <= member.variables.keys() or not _has_levels(field):
            return None
        return _at(field, self.pressure_of_air(member))

    def times(self, member: Dataset) -> DataArray | None:
        return dates_in(first_of(member, "Times"))

    def record(self, member: Dataset) -> Mapping[str, int]:
        return newest(self.times(member))

    def piece(self, file: Dataset) -> tuple[int | None, Mapping[str, tuple[int, int]]] | None:
        places = {}
        for dimension, prefix in _ACROSS.items():
            faces = file.attrs.get(f"{prefix}_GRID_DIMENSION")
            first = file.attrs.get(f"{prefix}_PATCH_START_UNSTAG")
            if faces is None or first is None:
                return None
            places[dimension] = int(first) - 1, int(faces) - 1
            places[f"{dimension}_stag"] = int(first) - 1, int(faces)
        return None, places

    def remarks(self, member: Dataset, names: Sequence[str]) -> Iterator[str]:
        for name in names:
            # From version 4, T is only a diagnostic. A restart file goes on from the second level.
            prognostic = (
                ["THM_2", "THM", "T_2"] if name == "T" else [f"{name.removesuffix('_1')}_2"]
            )
            used = next((other for other in prognostic if other in member.variables), None)
            if used is not None and used not in names:
                yield f"WRF goes on from {used}, and not from {name}. Add it to `variables`."

    def pressure_of_air(self, member: Dataset) -> DataArray:
        """In Pa, of a `member`."""
        return (member["P"].astype(float) + member["PB"]).assign_attrs(units="Pa")

    def potential_temperature(self, member: Dataset) -> DataArray:
        """Of a `member`'s dry air, in K."""
        # From version 4 the model goes on from THM, so after an analysis T may be out of date.
        if first_of(member, "THM_2", "THM") is None:
            return (_level_in_use(member, "T").astype(float) + _BASE_THETA).assign_attrs(units="K")
        theta = _level_in_use(member, "THM").astype(float) + _BASE_THETA
        if member.attrs.get("USE_THETA_M", 1):
            theta = theta / (1 + _VAPOUR_OVER_DRY * member["QVAPOR"])
        return theta.assign_attrs(units="K")

    def temperature(self, member: Dataset) -> DataArray:
        """What a thermometer reads in a `member`."""
        exner = (self.pressure_of_air(member) / 1e5) ** _KAPPA
        return (self.potential_temperature(member) * exner).assign_attrs(units="K")

    def specific_humidity(self, member: Dataset) -> DataArray:
        """From a `member`'s mixing ratio, in kg/kg."""
        return (member["QVAPOR"] / (1 + member["QVAPOR"])).assign_attrs(units="kg kg-1")

    def eastward_wind(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return eastward(*_winds(member), _angle(member))

    def northward_wind(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return northward(*_winds(member), _angle(member))

    def eastward_wind_10m(self, member: Dataset) -> DataArray:
        """Of a `member`, 10 m above the ground."""
        return eastward(member["U10"], member["V10"], _angle(member))

    def northward_wind_10m(self, member: Dataset) -> DataArray:
        """Of a `member`, 10 m above the ground."""
        return northward(member["U10"], member["V10"], _angle(member))


def _has_levels(field: DataArray) -> bool:
    return not {"bottom_top", "bottom_top_stag"}.isdisjoint(field.dims)


def _level_in_use(member: Dataset, name: str) -> DataArray:
    return member[f"{name}_2" if f"{name}_2" in member.variables else name]


def _at(field: DataArray, levels: DataArray) -> DataArray:
    """Heights or pressures, moved to the field's own points."""
    for centres in ("bottom_top", *_ACROSS):
        faces = f"{centres}_stag"
        if faces in levels.dims and centres in field.dims:
            levels = halfway(levels, faces, centres)
        elif centres in levels.dims and faces in field.dims:
            levels = halfway(levels, centres, faces, pad=(1, 1))
    return levels


def _winds(member: Dataset) -> tuple[DataArray, DataArray]:
    along = halfway(_level_in_use(member, "U"), "west_east_stag", "west_east")
    across = halfway(_level_in_use(member, "V"), "south_north_stag", "south_north")
    return along, across


def _angle(member: Dataset) -> DataArray:
    if {"SINALPHA", "COSALPHA"} <= member.variables.keys():
        return np.arctan2(member.SINALPHA, member.COSALPHA)  # type: ignore[return-value]
    return angle_of_rows(member["XLONG"], member["XLAT"], "west_east")
