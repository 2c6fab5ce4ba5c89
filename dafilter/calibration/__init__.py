"""Methods and simulators for `dafilter.calibrate`, which finds the posterior of fixed parameters."""

import importlib
from typing import TYPE_CHECKING, Any

from dafilter._support.spelling import suggest_arguments

if TYPE_CHECKING:
    from dafilter.calibration._emulated import EmulatedKME
    from dafilter.calibration._esmda import ESMDA
    from dafilter.calibration._method import Conclusion, Method
    from dafilter.calibration._priors import Prior
    from dafilter.calibration._problem import Problem
    from dafilter.calibration._queue import RunsPending
    from dafilter.calibration._simulators import EachMember, Program

__all__ = [
    "ESMDA",
    "Conclusion",
    "EachMember",
    "EmulatedKME",
    "Method",
    "Prior",
    "Problem",
    "Program",
    "RunsPending",
]
_MODULES = {
    "Conclusion": "_method",
    "ESMDA": "_esmda",
    "EachMember": "_simulators",
    "EmulatedKME": "_emulated",
    "Method": "_method",
    "Prior": "_priors",
    "Problem": "_problem",
    "Program": "_simulators",
    "RunsPending": "_queue",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a run or a worker does not wait for SciPy's statistics."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    namespace = vars(importlib.import_module(f"{__name__}.{_MODULES[name]}"))
    suggest_arguments(namespace, [name])
    return namespace[name]


def __dir__() -> list[str]:
    return __all__
