"""The Model for Prediction Across Scales."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dafilter.formats._dates import dates_in, newest
from dafilter.formats._format import Format
from dafilter.formats._staggering import centres_of_layers, first_of, halfway

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# These are MPAS's own, from src/framework/mpas_constants.F.
_GAS = 287.0
_KAPPA = 2 / 7
_VAPOUR_OVER_DRY = 461.6 / 287.0
_POINTS = {"nCells": "Cell", "nEdges": "Edge", "nVertices": "Vertex"}


class MPAS(Format):
    """The files of MPAS-Atmosphere and MPAS-Ocean. The mesh may be in them, or be the `grid`.

    For the air it derives `temperature`, `pressure_of_air`, `specific_humidity`, `eastward_wind` and
    `northward_wind`.
    """

    derived = (
        *("temperature", "pressure_of_air", "specific_humidity"),
        *("eastward_wind", "northward_wind"),
    )

    def recognises(self, member: Dataset) -> bool:
        is_on_earth = str(member.attrs.get("on_a_sphere", "YES")).strip() == "YES"
        return is_on_earth and {"lonCell", "latCell"} <= member.variables.keys()

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        for dimension, point in _POINTS.items():
            if dimension in field.dims and f"lon{point}" in member.variables:
                return member[f"lon{point}"] * (180 / np.pi), member[f"lat{point}"] * (180 / np.pi)
        return None

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        if "zgrid" in member.variables and "nVertLevelsP1" in field.dims:
            return _at(field, member.zgrid, member)
        if "nVertLevels" not in field.dims:
            return None
        if "zgrid" in member.variables:
            return _at(field, halfway(member.zgrid, "nVertLevelsP1", "nVertLevels"), member)
        if "layerThickness" not in member.variables:
            return None
        thickness = member.layerThickness.where(member.layerThickness > 0, 0.0)
        if "maxLevelCell" in member.variables:
            thickness = thickness * _is_wet(member)
        height = -centres_of_layers(thickness, "nVertLevels")
        if "bottomDepth" in member.variables:
            height = height + (thickness.sum("nVertLevels") - member.bottomDepth)
        return _at(field, height, member)

    def pressure(self, member: Dataset, field: DataArray) -> DataArray | None:
        names = member.variables.keys()
        is_known = "pressure" in names or "pressure_p" in names or {"rho", "theta"} <= names
        if not is_known or "layerThickness" in names or "nVertLevels" not in field.dims:
            return None
        return _at(field, self.pressure_of_air(member), member)

    def mask(self, member: Dataset, field: DataArray) -> DataArray | None:
        if "maxLevelCell" not in member.variables or "nVertLevels" not in field.dims:
            return None
        is_wet = _at(field, _is_wet(member).astype(float), member)
        return None if is_wet is None else is_wet == 1

    def times(self, member: Dataset) -> DataArray | None:
        return dates_in(first_of(member, "xtime"))

    def record(self, member: Dataset) -> Mapping[str, int]:
        return newest(self.times(member))

    def remarks(self, member: Dataset, names: Sequence[str]) -> Iterator[str]:
        is_derived = any(name.startswith("uReconstruct") for name in names)
        if is_derived and "u" in member.variables and "u" not in names:
            yield "MPAS goes on from u, the wind across the edges. Add it to `variables`."
        for coupled, plain in (("theta_m", "theta"), ("rho_zz", "rho")):
            if coupled in names and plain in member.variables and plain not in names:
                yield f"With config_do_DAcycling, MPAS makes {coupled} afresh. Analyse {plain} instead."

    def pressure_of_air(self, member: Dataset) -> DataArray:
        """In Pa, of a `member`."""
        if "pressure" in member.variables:
            pressure = member.pressure.astype(float)
        elif {"pressure_p", "pressure_base"} <= member.variables.keys():
            pressure = member.pressure_p.astype(float) + member.pressure_base
        else:
            moist = member["theta"].astype(float) * (1 + _VAPOUR_OVER_DRY * member["qv"])
            pressure = 1e5 * (member["rho"] * _GAS * moist / 1e5) ** (1 / (1 - _KAPPA))
        return pressure.assign_attrs(units="Pa")

    def temperature(self, member: Dataset) -> DataArray:
        """What a thermometer reads in a `member`."""
        exner = (self.pressure_of_air(member) / 1e5) ** _KAPPA
        return (member["theta"] * exner).assign_attrs(units="K")

    def specific_humidity(self, member: Dataset) -> DataArray:
        """From a `member`'s mixing ratio, in kg/kg."""
        return (member["qv"] / (1 + member["qv"])).assign_attrs(units="kg kg-1")

    def eastward_wind(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return member["uReconstructZonal"].assign_attrs(units="m s-1")

    def northward_wind(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return member["uReconstructMeridional"].assign_attrs(units="m s-1")


def _is_wet(member: Dataset) -> DataArray:
    lowest = member.maxLevelCell
    numbers = type(lowest)(np.arange(member.sizes["nVertLevels"]) + 1, dims="nVertLevels")
    return (lowest >= numbers) & (member.get("minLevelCell", 1) <= numbers)


def _at(field: DataArray, of_cells: DataArray, member: Dataset) -> DataArray | None:
    """The mean of the cells that meet at each of the field's points."""
    if "nCells" in field.dims:
        return of_cells
    table = first_of(member, "cellsOnEdge" if "nEdges" in field.dims else "cellsOnVertex")
    if table is None:
        return None
    # Cells count from 1, and one beyond the boundary has the number 0.
    cells = table.where(table > 0, table.max(table.dims[-1:])).astype(int) - 1
    return of_cells.isel(nCells=cells).mean(table.dims[-1:])
