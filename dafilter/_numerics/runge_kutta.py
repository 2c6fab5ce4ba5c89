"""Classical Runge-Kutta over a whole ensemble, compiled together with a model's tendency."""

import functools
import hashlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import literal_unroll
from numba.extending import overload, register_jitable

from dafilter._numerics.compiled import OPTIONS, jit
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning

Integrator = Callable[[Array, float, float, int, Array, Array, Array, Array], None]
Evaluator = Callable[[Array, float, Array, Array], None]

_BATCH_VALUES = 2048  # members are stepped in batches that fit the fastest cache
_OFFSETS = np.array([0.0, 0.5, 0.5, 1.0, 0.0])
_SHARES = np.array([1, 2, 2, 1]) / 6


def _store(slopes: Array, row: int, slope: Any) -> None:
    slopes[row] = slope[: slopes.shape[1]]


@overload(_store, inline="never")
def _compiled_store(slopes: Any, row: Any, slope: Any) -> Any:
    def from_mixed_tuple(slopes: Any, row: Any, slope: Any) -> Any:
        k = 0
        for value in literal_unroll(slope):
            if k < slopes.shape[1]:
                slopes[row, k] = value
            k += 1  # noqa: SIM113  (literal_unroll cannot be enumerated)

    def from_sequence(slopes: Any, row: Any, slope: Any) -> Any:
        for k in range(min(len(slope), slopes.shape[1])):
            slopes[row, k] = slope[k]

    return from_mixed_tuple if isinstance(slope, numba.types.Tuple) else from_sequence


def _runge_kutta(tendency: Callable[..., Any], record: np.dtype[Any]) -> Integrator:
    """A closure, since Numba can inline and cache what it captures, but not an argument."""

    def integrate(
        states: Array,
        t0: float,
        dt: float,
        steps: int,
        table: Array,
        forcing: Array,
        changes: Array,
        kicks: Array,
    ) -> None:
        """Advance `states` in place.

        `table` holds each member's record of parameters. Its last columns are filled from `forcing`
        (step, stage, series), with the factors and offsets in `changes` (2, member, series) unless
        that is empty. `kicks` (step, member, component) are added after each step, if there are any.
        """
        n, d = states.shape
        parameters, driven = table.reshape(-1).view(record), forcing.shape[2]
        batch = min(n, max(1, _BATCH_VALUES // d))
        trial, slopes, total = np.empty((batch, d)), np.empty((batch, d)), np.empty(batch * d)
        flat_trial, flat_slopes = trial.reshape(-1), slopes.reshape(-1)
        for first in range(0, n, batch):
            count = min(batch, n - first)
            x = states[first : first + count].reshape(-1)
            for step in range(steps):
                for k in range(len(x)):
                    flat_trial[k] = total[k] = x[k]
                for stage in range(4):
                    t = t0 + (step + _OFFSETS[stage]) * dt
                    for k in range(driven):
                        for i in range(count):
                            value = forcing[step, stage, k]
                            if len(changes):
                                value = value * changes[0, first + i, k] + changes[1, first + i, k]
                            table[first + i, k - driven] = value
                    for i in range(count):
                        _store(slopes, i, tendency(trial[i], t, parameters[first + i]))
                    share, reach = _SHARES[stage] * dt, _OFFSETS[stage + 1] * dt
                    for k in range(len(x)):
                        total[k] += share * flat_slopes[k]
                        flat_trial[k] = x[k] + reach * flat_slopes[k]
                for k in range(len(x)):
                    x[k] = total[k]
                if len(kicks):
                    own = kicks[step, first : first + count].reshape(-1)
                    for k in range(len(x)):
                        x[k] += own[k]

    return integrate


def _evaluator(tendency: Callable[..., Any], record: np.dtype[Any]) -> Evaluator:
    def evaluate(states: Array, t: float, table: Array, results: Array) -> None:
        parameters = table.reshape(-1).view(record)
        for i in range(len(states)):
            _store(results, i, tendency(states[i], t, parameters[i]))

    return evaluate


def integrator_for(
    tendency: Callable[..., Any], record: np.dtype[np.void], constants: object
) -> Integrator:
    """The compiled integrator, or the same code in Python if Numba cannot take the tendency.

    It is compiled again for other `constants`.
    """
    real, table, cube = numba.float64, numba.float64[:, ::1], numba.float64[:, :, ::1]
    signature = table, real, real, numba.intp, table, cube, cube, cube
    function = getattr(tendency, "py_func", tendency)
    return _compiled(_runge_kutta, signature, function, record, constants)


def evaluator_for(
    tendency: Callable[..., Any], record: np.dtype[np.void], constants: object
) -> Evaluator:
    """Likewise, a function that fills a table with all that the tendency returns for each member."""
    table, function = numba.float64[:, ::1], getattr(tendency, "py_func", tendency)
    return _compiled(_evaluator, (table, numba.float64, table, table), function, record, constants)


@functools.lru_cache(maxsize=64)
def _compiled(
    around: Any, signature: Any, function: Any, record: np.dtype[np.void], frozen: object
) -> Any:
    # Only bundled models are cached on disk: a user's may call code that has since been edited.
    bundled = function.__module__.startswith("dafilter.")
    if bundled:
        # A dispatcher would give the closure another key in the cache in every process.
        closure = around(_jitable(function), record)
        source = f"{inspect.getsource(function)}{record}"
        closure.__qualname__ += hashlib.sha256(source.encode()).hexdigest()[:12]
    else:
        closure = around(jit(function, cache=False), record)
    compiled: Any = jit(closure, cache=bundled)
    try:
        compiled.compile(signature)
    except numba.NumbaError as error:
        lines = [line for line in str(error).splitlines() if line and "mode pipeline" not in line]
        warnings.warn(
            f"Numba cannot compile {function.__qualname__}, so it runs in slow Python. "
            f"Use plain NumPy in it, and @numba.njit on its helpers. Numba said: {lines[0]}",
            DafilterWarning,
            stacklevel=5,
        )
        return around(function, np.dtype((np.record, record)))
    return compiled


@functools.cache
def _jitable(function: Any) -> Any:
    return register_jitable(**OPTIONS)(function)
