"""What a thermometer reads in the sea, by TEOS-10."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dafilter._support.errors import InputError

if TYPE_CHECKING:
    from xarray import DataArray

_ABSOLUTE_PER_PRACTICAL = 35.16504 / 35  # for sea water of the reference composition


def in_situ(
    temperature: DataArray, salinity: DataArray, height: DataArray | None, conservative: bool
) -> DataArray:
    """From potential temperature and practical salinity, or from TEOS-10's own pair."""
    import gsw  # only this needs it

    if height is None:
        raise InputError(f"The depths of {temperature.name} are not known. Give a `grid` file.")
    depth = (-height.variable).clip(min=0).set_dims(temperature.sizes).values
    # The latitude changes the pressure by 0.3% at most, and so the result by a millikelvin.
    pressure = gsw.p_from_z(-depth, 45.0)
    salt: Any = salinity.values.clip(0)
    heat = temperature.values
    if not conservative:
        salt = salt * _ABSOLUTE_PER_PRACTICAL
        heat = gsw.CT_from_pt(salt, heat)
    result = temperature.copy(data=gsw.t_from_CT(salt, heat, pressure))
    kept = {"coordinates": result.attrs["coordinates"]} if "coordinates" in result.attrs else {}
    result.attrs = kept | {"units": "degC"}
    return result
