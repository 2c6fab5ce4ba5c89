"""The Regional Ocean Modeling System."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from dafilter.formats._dates import newest
from dafilter.formats._format import Format
from dafilter.formats._formula_terms import HEIGHTS
from dafilter.formats._sea_water import in_situ
from dafilter.formats._staggering import (
    angle_of_rows,
    eastward,
    first_of,
    halfway,
    northward,
    renamed,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class ROMS(Format):
    """ROMS' initial, restart and history files.

    It derives `temperature`, which is that in situ, `eastward_current` and `northward_current`.
    """

    derived = ("temperature", "eastward_current", "northward_current")

    def recognises(self, member: Dataset) -> bool:
        return {"xi_rho", "eta_rho"} <= set(member.dims)

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        point = _point_of(field)
        if f"lon_{point}" not in member.variables:
            return None
        return member[f"lon_{point}"], member[f"lat_{point}"]

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        level = next((str(x) for x in field.dims if x in ("s_rho", "s_w")), "")
        stretching = "Cs_w" if level == "s_w" else "Cs_rho" if "Cs_rho" in member else "Cs_r"
        if not {level, stretching, "h", "hc"} <= member.variables.keys():
            return None
        # A file's standard_name may be stale, so the model's own switch comes first.
        formula = str(member[level].attrs.get("standard_name"))
        if "Vtransform" in member.variables:
            formula = f"ocean_s_coordinate_g{int(member.Vtransform)}"
        if formula not in ("ocean_s_coordinate_g1", "ocean_s_coordinate_g2"):
            return super().height(member, field)
        surface = member.zeta.fillna(0.0) if "zeta" in member.variables else 0.0
        draft = abs(member.zice) if "zice" in member.variables else 0.0  # of an ice shelf
        terms = {"s": member[level], "C": member[stretching], "eta": surface}
        terms |= {"depth": member.h - draft, "depth_c": member.hc}
        return _moved(HEIGHTS[formula](terms) - draft, field)

    def mask(self, member: Dataset, field: DataArray) -> DataArray | None:
        own = first_of(member, f"mask_{_point_of(field)}")
        if own is not None or "mask_rho" not in member.variables:
            return own
        return _moved(member.mask_rho, field) == 1

    def record(self, member: Dataset) -> Mapping[str, int]:
        record = newest(first_of(member, "ocean_time", "scrum_time"))
        # A file for perfect restarts has several time levels, and counts the present ones from 1.
        for dimension, index in (("two", "nstp"), ("three", "kstp")):
            if index in member.variables:
                record[dimension] = int(member[index].isel(record, missing_dims="ignore")) - 1
        return record

    def temperature(self, member: Dataset) -> DataArray:
        """What a thermometer reads in a `member`."""
        theta = member["temp"]
        return in_situ(theta, member["salt"], self.height(member, theta), conservative=False)

    def eastward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return eastward(*_currents(member))

    def northward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return northward(*_currents(member))


def _point_of(field: DataArray) -> str:
    """Some versions give u the rows of ρ, and v its columns."""
    dimensions = set(field.dims)
    if "xi_psi" in dimensions or {"xi_u", "eta_v"} <= dimensions:
        return "psi"
    if "xi_u" in dimensions:
        return "u"
    return "v" if "eta_v" in dimensions else "rho"


def _moved(array: DataArray, field: DataArray) -> DataArray:
    """From the ρ points to the field's."""
    point = _point_of(field)
    for axis, points in (("xi", ("u", "psi")), ("eta", ("v", "psi"))):
        rho = f"{axis}_rho"
        own = next((x for x in field.dims if str(x).startswith(f"{axis}_")), rho)
        if point in points:  # a part of a grid may have as many faces as cells
            array = halfway(array, rho, own, pad=(0, field.sizes[own] - array.sizes[rho] + 1))
        else:
            array = renamed(array, rho, own)
    return array


def _currents(member: Dataset) -> tuple[DataArray, DataArray, DataArray]:
    """At the ρ points, with the angle of the rows. Nothing flows through a coast."""
    u, v = member["u"].fillna(0.0), member["v"].fillna(0.0)
    sizes = member.sizes
    along = halfway(u, "xi_u", "xi_rho", pad=(1, sizes["xi_rho"] - sizes["xi_u"]))
    across = halfway(v, "eta_v", "eta_rho", pad=(1, sizes["eta_rho"] - sizes["eta_v"]))
    along, across = renamed(along, "eta_u", "eta_rho"), renamed(across, "xi_v", "xi_rho")
    if "angle" in member.variables:
        return along, across, member["angle"]
    return along, across, angle_of_rows(member["lon_rho"], member["lat_rho"], "xi_rho")
