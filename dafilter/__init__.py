"""Ensemble data assimilation: a model and noisy measurements in, an estimate with error bars out.

The public names are those in `__all__`, here and in the subpackages.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

# In a checkout, dafilter.models, .observations and .cases lie beside this folder, not in it.
if not os.path.isdir(os.path.join(__path__[0], "models")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from dafilter._api import *  # noqa: F403

_SUBPACKAGES = (
    "calibration",
    "cases",
    "checks",
    "diagnostics",
    "filters",
    "formats",
    "kme",
    "models",
    "observations",
    "plots",
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dafilter --help` does not wait for Numba."""
    if name in _SUBPACKAGES:
        return importlib.import_module(f"dafilter.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dafilter")
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("dafilter._api")
        if name == "__all__" or name in api.__all__:
            globals()[name] = getattr(api, name)  # a plugin looks `da.Ensemble` up in every cycle
            return globals()[name]
    raise AttributeError(f"module 'dafilter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__getattr__("__all__"), *_SUBPACKAGES])
