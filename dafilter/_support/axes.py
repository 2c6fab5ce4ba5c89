"""What an axis is, by CF's attributes or by its name."""

import re
from collections.abc import Mapping
from typing import Any

from dafilter._support.units import factor_between

_DEGREES = {"longitude": r"degrees?_?(east|E)", "latitude": r"degrees?_?(north|N)"}  # CF 4.1, 4.2
_VERTICAL = {"z", "depth", "height", "altitude", "alt", "level", "lev", "plev"}
# What a column's name says of a level: a unit of its quantity, and whether it counts downwards.
NAMED_LEVELS: dict[str, tuple[str, bool | None]] = {
    "depth": ("m", True),
    **dict.fromkeys(("height", "altitude", "alt", "elevation"), ("m", False)),
    **dict.fromkeys(("pressure", "pres", "plev"), ("Pa", None)),
}
# Names that models give their vertical dimension, which often has no attributes.
_LEVELS = re.compile(
    r"(n_?)?(z|k|lev|level|layer|depth|deptht|height|pres|pressure|sigma)s?(_\w+|[ltuvwic])?"
    r"|s_(rho|w)|bottom_top\w*|nvertlevels|\w+_(lev|levels|layers)(_stag)?"
)


def role_of(name: object, attributes: Mapping[Any, Any]) -> str | None:
    """Whether it is a longitude, a latitude or vertical."""
    standard, units = (str(attributes.get(key, "")) for key in ("standard_name", "units"))
    for role, pattern in _DEGREES.items():
        if (
            re.fullmatch(pattern, units)
            or standard == role
            or str(name).lower() in (role, role[:3])
        ):
            return role
    is_marked = str(attributes.get("axis")) == "Z" or "positive" in attributes
    return "vertical" if is_marked or {standard, str(name).lower()} & _VERTICAL else None


def is_in_radians(attributes: Mapping[Any, Any]) -> bool:
    return str(attributes.get("units", "")).strip().lower() in ("rad", "radian", "radians")


def is_pressure(attributes: Mapping[Any, Any]) -> bool:
    """Units of pressure make a coordinate vertical (CF 4.3), though not any other variable."""
    units = str(attributes.get("units", ""))
    return factor_between(units, "Pa") is not None


def sounds_vertical(name: object) -> bool:
    return str(name).lower() in _VERTICAL or bool(_LEVELS.fullmatch(str(name).lower()))


def points_down(name: object, attributes: Mapping[Any, Any]) -> bool | None:
    """Whether a vertical axis' values grow downwards; None if that is not known."""
    if "positive" in attributes:
        return str(attributes["positive"]).lower() == "down"
    words = f"{name} {attributes.get('standard_name', '')}".lower()
    if re.search("depth|pres|plev", words):
        return True
    return False if re.search("height|altitude", words) else None
