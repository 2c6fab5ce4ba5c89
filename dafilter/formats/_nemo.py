"""The Nucleus for European Modelling of the Ocean."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from dafilter._support.arguments import as_flag
from dafilter._support.errors import InputError, listing
from dafilter.formats._format import Format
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

# In a restart file all fields have the same dimensions, so only its name tells where one lies.
_AT_POINT = {
    "u": r"u[nb]|uoce|uo|uos|ssu(_m)?|vozocrtx|u_ice|uu_[nb]|ub2_[ib_]+|un_bf|ubb?_e|utau(_b)?",
    "v": r"v[nb]|voce|vo|vos|ssv(_m)?|vomecrty|v_ice|vv_[nb]|vb2_[ib_]+|vn_bf|vbb?_e|vtau(_b)?",
    "w": r"wn|woce|wo|vovecrtz|en|av[tm](_k)?|dissl",
}
_LEVELS = re.compile(r"nav_lev|z|depth[tuvw]?|olevel|grid_[TUVW]_3D\w*")


class NEMO(Format):
    """NEMO's restart and output files, whole or one for each processor, with mesh_mask.nc as `grid`.

    It derives `temperature`, which is that in situ, `eastward_current` and `northward_current`.

    Args:
        conservative: the model was run with TEOS-10, and not with EOS-80. Its files do not say, so this
            is needed for `temperature`.
    """

    derived = ("temperature", "eastward_current", "northward_current")

    def __init__(self, conservative: bool | None = None) -> None:
        self.conservative = None if conservative is None else as_flag(conservative, "conservative")

    def recognises(self, member: Dataset) -> bool:
        is_placed = not {"nav_lon", "nav_lon_grid_T", "glamt"}.isdisjoint(member.variables)
        return is_placed or "DOMAIN_position_first" in member.attrs

    def position(self, member: Dataset, field: DataArray) -> tuple[DataArray, DataArray] | None:
        point = _point_of(field).replace("w", "t")
        if f"glam{point}" in member.variables:
            return member[f"glam{point}"], member[f"gphi{point}"]
        if "nav_lon" in member.variables and "coordinates" not in field.attrs:
            return member["nav_lon"], member["nav_lat"]
        return None

    def height(self, member: Dataset, field: DataArray) -> DataArray | None:
        levels = _levels_of(field)
        point = "w" if _point_of(field) == "w" else "t"
        depth = first_of(member, f"gdep{point}_0", f"gdep{point}_1d")
        if depth is None and levels in member.variables and "units" not in member[levels].attrs:
            # A restart file has the depths without units. A mesh may have the levels' numbers there.
            depth = member[levels] if (member[levels].diff(levels) != 1).any() else None
        if depth is None or not levels:
            return None
        return -renamed(depth, _levels_of(depth), levels)

    def mask(self, member: Dataset, field: DataArray) -> DataArray | None:
        point = _point_of(field).replace("w", "t")
        whole = first_of(member, f"{point}mask")
        if whole is None or _levels_of(field):
            return whole
        # Under an ice shelf the top cell is dry, though the column is not.
        return whole.max(_levels_of(whole)) if _levels_of(whole) else whole

    def piece(self, file: Dataset) -> tuple[int | None, Mapping[str, tuple[int, int]]] | None:
        if "DOMAIN_position_first" not in file.attrs:
            return None
        ends = zip("xy", file.DOMAIN_position_first, file.DOMAIN_size_global, strict=False)
        places = {axis: (int(first) - 1, int(whole)) for axis, first, whole in ends}
        return int(file.DOMAIN_number_total), places

    def remarks(self, member: Dataset, names: Sequence[str]) -> Iterator[str]:
        before = [f"{name[:-1]}b" for name in names if name in ("tn", "sn", "un", "vn", "sshn")]
        left = [name for name in before if name in member.variables and name not in names]
        if left:
            yield (
                f"NEMO's leapfrog step also goes on from {listing(left)}. Add that to `variables`, "
                "or restart with an Euler step."
            )

    def temperature(self, member: Dataset) -> DataArray:
        """What a thermometer reads in a `member`."""
        theta = _one_of(member, "tn", "toce", "thetao", "bigthetao", "votemper", "tb")
        salt = _one_of(member, "sn", "soce", "so", "vosaline", "sb")
        # The output calls either kind a potential temperature.
        if self.conservative is None:
            raise InputError(
                f"The files do not say whether {theta.name} is a conservative temperature, as with "
                'TEOS-10. Set format = { name = "nemo", conservative = true }, or false.'
            )
        height = self.height(member, theta)
        return in_situ(
            theta, salt, -member[_levels_of(theta)] if height is None else height, self.conservative
        )

    def eastward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return eastward(*_currents(member))

    def northward_current(self, member: Dataset) -> DataArray:
        """Of a `member`, at the cells' centres."""
        return northward(*_currents(member))


def _point_of(field: DataArray) -> str:
    for point, names in _AT_POINT.items():
        if f"depth{point}" in field.dims or re.fullmatch(names, str(field.name)):
            return point
    return "t"


def _levels_of(field: DataArray) -> str:
    return next((str(x) for x in field.dims if _LEVELS.fullmatch(str(x))), "")


def _one_of(member: Dataset, *names: str) -> DataArray:
    return member[next((name for name in names if name in member.variables), names[0])]


def _currents(member: Dataset) -> tuple[DataArray, DataArray, DataArray]:
    """At the T points, with the angle of the rows. A cell's u lies east of it, and its v north."""
    u = _one_of(member, "un", "uoce", "uo", "vozocrtx", "ub").fillna(0.0)
    v = _one_of(member, "vn", "voce", "vo", "vomecrty", "vb").fillna(0.0)
    rows, columns = u.dims[-2:]  # from version 5, each grid has its own names for them
    along = halfway(u, columns, columns, pad=(1, 0))
    along = renamed(along, "depthu", "deptht" if "deptht" in member.dims else "z")
    across = along.copy(data=halfway(v, v.dims[-2], rows, pad=(1, 0)).values)
    lon, lat = _one_of(member, "glamt", "nav_lon"), _one_of(member, "gphit", "nav_lat")
    angle = angle_of_rows(lon, lat, lon.dims[-1])
    return along, across, renamed(renamed(angle, lon.dims[-1], columns), lon.dims[-2], rows)
