"""From an entry of [parameters] to its prior."""

from typing import Any

import numpy as np

from dafilter._casefile import schema
from dafilter._support.distributions import Marginal
from dafilter._support.errors import InputError

_KEYS = {
    "uniform": {"low", "high"},
    "loguniform": {"low", "high"},
    "triangular": {"low", "mode", "high"},
    "normal": {"mean", "sd"},
    "lognormal": {"median", "sigma"},
    "gamma": {"mean", "sd"},
    "beta": {"mean", "sd"},
    "exponential": {"mean"},
    "halfnormal": {"scale"},
    "halfcauchy": {"scale"},
}
_MAY_HAVE_ENDS = ("normal", "beta")


def distribution_of(name: str, table: schema.Parameter) -> Any:
    kind = table.prior
    given = table.model_dump(exclude={"prior", "drift", "correlation"}, exclude_none=True)
    allowed = _KEYS[kind] | ({"low", "high"} if kind in _MAY_HAVE_ENDS else set())
    if not _KEYS[kind] <= given.keys() <= allowed:
        keys = " and ".join(sorted(_KEYS[kind]))
        raise InputError(f"The {kind} prior of {name} takes {keys}, not {sorted(given)}.")
    ends = {"low": 0.0, "high": 1.0} if kind == "beta" else {"low": -np.inf, "high": np.inf}
    given = ends | given
    if given["low"] >= given["high"]:
        raise InputError(f"The prior of {name} needs low below high.")
    try:
        distribution = _frozen(kind, **given)
    except ValueError as need:
        raise InputError(f"The {kind} prior of {name} needs {need}.") from None
    return Marginal(distribution, table.correlation) if table.correlation else distribution


def _frozen(kind: str, low: float, high: float, **keys: float) -> Any:
    """Raises ValueError with what the keys lack."""
    from scipy import stats  # slow to import

    width = high - low
    mean, sd = keys.get("mean", np.nan), keys.get("sd", np.nan)
    if kind in ("gamma", "exponential") and mean <= 0:
        raise ValueError("a mean above 0")
    match kind:
        case "uniform":
            return stats.uniform(low, width)
        case "loguniform" if low <= 0:
            raise ValueError("low above 0")
        case "loguniform":
            return stats.loguniform(low, high)
        case "triangular" if not low <= keys["mode"] <= high:
            raise ValueError("its mode between low and high")
        case "triangular":
            return stats.triang((keys["mode"] - low) / width, low, width)
        case "lognormal":
            return stats.lognorm(keys["sigma"], scale=keys["median"])
        case "gamma":
            return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        case "beta" if sd**2 >= (mean - low) * (high - mean):
            raise ValueError("its mean between its ends, and a smaller sd")
        case "beta":
            total = (mean - low) * (high - mean) / sd**2 - 1
            return stats.beta(
                total * (mean - low) / width, total * (high - mean) / width, low, width
            )
        case "exponential":
            return stats.expon(scale=mean)
        case "halfnormal":
            return stats.halfnorm(scale=keys["scale"])
        case "halfcauchy":
            return stats.halfcauchy(scale=keys["scale"])
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
