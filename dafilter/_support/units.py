"""What UDUNITS, which CF relies on, makes of a unit."""

import functools
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from dafilter._support.errors import DafilterWarning


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    import cf_units  # only a run that has units needs it

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def is_unit(text: str) -> bool:
    return _parsed(text.strip()) is not None


def units_attribute(text: str) -> dict[str, str]:
    """CF forbids a unit such as "people", so that goes under another name."""
    return {"units" if _parsed(text) is not None else "units_label": text}


def seconds_in(text: str) -> float | None:
    """None if it is no unit of time."""
    unit = _parsed(text.strip()) or _parsed(text.strip().lower().removesuffix("s"))
    is_time = unit is not None and unit.is_time()
    return float(f"{unit.convert(1.0, _parsed('s')):.15g}") if is_time else None


def factor_between(source: str, target: str) -> float | None:
    """What turns numbers in one unit into the other; None if no factor does."""
    first, second = (_parsed(text.strip()) if text.strip() else None for text in (source, target))
    if (
        first is None
        or second is None
        or not first.is_convertible(second)
        or first.convert(0.0, second)
    ):
        return None
    return float(f"{first.convert(1.0, second):.15g}")


def are_convertible(first: str, second: str) -> bool:
    """Whether both are known to measure one quantity, as K and degC do."""
    source = _parsed(first.strip())
    target = _parsed(second.strip())
    return source is not None and target is not None and bool(source.is_convertible(target))


def conversion_between(source: str, target: str) -> Callable[[Any], Any] | None:
    """What turns values in one unit into the other. None if they are the same, or are unrelated.

    A bare number is no sure unit: a salinity of 35 may have "1" or "1e-3".
    """
    is_bare = any(not re.search("[a-df-zA-DF-Z%]", text) for text in (source, target))
    if is_bare or not are_convertible(source, target) or factor_between(source, target) == 1:
        return None
    return functools.partial(_parsed(source.strip()).convert, other=_parsed(target.strip()))


def units_in(attributes: Mapping[Any, Any]) -> str:
    return attributes.get("units") or attributes.get("units_label", "")


def warn_if_different(what: str, given: str, modelled: str) -> None:
    """Warn if the units measure one quantity on different scales, such as mm and m.

    Other differences are let pass, since they may be loose spellings, as C is for °C.
    """
    if given == modelled or None in (units := (_parsed(given), _parsed(modelled))):
        return
    source, target = units
    if source.is_convertible(target) and not math.isclose(source.convert(1.0, target), 1.0):
        message = f"{what} in {given} meet a state in {modelled}, and nothing is converted."
        warnings.warn(f"{message} Rescale them.", DafilterWarning, stacklevel=5)
