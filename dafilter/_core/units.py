"""What UDUNITS, which CF relies on, makes of a unit."""

import functools
import math
from collections.abc import Mapping
from typing import Any


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    import cf_units  # only a run that has units needs it

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def units_attribute(text: str) -> dict[str, str]:
    """CF forbids a unit such as "people", so that goes under another name."""
    return {"units" if _parsed(text) is not None else "units_label": text}


def units_in(attributes: Mapping[Any, Any]) -> str:
    return attributes.get("units") or attributes.get("units_label", "")


def surely_differ(one: str, other: str) -> bool:
    """Two scales of one quantity. Anything else may be a loose spelling, as C is for °C."""
    source, target = _parsed(one), _parsed(other)
    if source is None or target is None or not source.is_convertible(target):
        return False
    return not math.isclose(source.convert(1.0, target), 1.0)
