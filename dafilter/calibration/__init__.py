"""Methods and simulators for `dafilter.calibrate`, which finds the posterior of fixed parameters."""

import importlib
from typing import TYPE_CHECKING, Any

from dafilter._support.spelling import suggest_arguments

if TYPE_CHECKING:
    from dafilter.calibration._emulated import EmulatedKME
    from dafilter.calibration._esmda import ESMDA
    from dafilter.calibration._simulators import EachMember, Program

__all__ = ["ESMDA", "EachMember", "EmulatedKME", "Program"]
_HOMES = {"ESMDA": "_esmda", "EmulatedKME": "_emulated"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a run or a worker does not wait for SciPy's statistics."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = vars(importlib.import_module(f"{__name__}.{_HOMES.get(name, '_simulators')}"))
    suggest_arguments(home, [name])
    return home[name]


def __dir__() -> list[str]:
    return __all__
