"""Classical Runge-Kutta over a whole ensemble, compiled together with a model's tendency."""

import contextlib
import functools
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import literal_unroll
from numba.extending import overload

from dafilter._numerics.compiled import is_quick, jit
from dafilter._numerics.constants_in import Constants
from dafilter._numerics.private_copies import private_copy
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning

Integrator = Callable[[Array, Array, Array, Array, Array, Array], None]
Evaluator = Callable[[Array, float, Array, Array], None]

_BATCH_VALUES = 2048  # members are stepped in batches that fit the fastest cache
_OFFSETS = np.array([0.0, 0.5, 0.5, 1.0, 0.0])
_SHARES = np.array([1, 2, 2, 1]) / 6
_MOST_KEPT = 200  # tendencies on disk
# Each model gets a copy of the code below with its own. Numba could not inline or cache an argument.
_TENDENCY: Any = None
_RECORD: Any = None


class _Record(np.record):  # type: ignore[misc]
    """In NumPy's own, an attribute such as `mean`, `size` or `T` hides the field of that name."""

    def __getattribute__(self, name: str) -> Any:
        if name in super().__getattribute__("dtype").names:
            return self[name]
        return super().__getattribute__(name)


def for_python(record: np.dtype[np.void]) -> np.dtype[Any]:
    """The type whose items give their fields as attributes, as they do in compiled code."""
    return np.dtype((_Record, record))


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


def _integrate(
    states: Array, segments: Array, table: Array, forcing: Array, changes: Array, kicks: Array
) -> None:
    """Advance `states` in place.

    Each row of `segments` is (start, dt, count), and stands for so many equal steps. `table` holds
    each member's record of parameters. Its last columns are filled from `forcing` (step, stage,
    series), with the factors and offsets in `changes` (2, member, series) unless that is empty.
    `kicks` (step, member, component) are added after each step, if there are any.

    One step is x ← x + dt (k₁ + 2 k₂ + 2 k₃ + k₄) / 6, with kᵢ = f(x + cᵢ dt kᵢ₋₁, t + cᵢ dt) and
    c = (0, ½, ½, 1).
    """
    n, d = states.shape
    parameters = table.reshape(-1).view(_RECORD)
    driven = forcing.shape[2]
    batch = min(n, max(1, _BATCH_VALUES // d))
    trial = np.empty((batch, d))  # the states at which a stage takes its slopes
    slopes = np.empty((batch, d))
    total = np.empty(batch * d)
    flat_trial = trial.reshape(-1)
    flat_slopes = slopes.reshape(-1)
    for first in range(0, n, batch):
        count = min(batch, n - first)
        x = states[first : first + count].reshape(-1)
        step = 0
        for segment in range(len(segments)):
            start = segments[segment, 0]
            dt = segments[segment, 1]
            for taken in range(int(segments[segment, 2])):
                for k in range(len(x)):
                    flat_trial[k] = total[k] = x[k]
                for stage in range(4):
                    t = start + (taken + _OFFSETS[stage]) * dt
                    for k in range(driven):
                        for i in range(count):
                            value = forcing[step, stage, k]
                            if len(changes):
                                value = value * changes[0, first + i, k] + changes[1, first + i, k]
                            table[first + i, k - driven] = value
                    for i in range(count):
                        _store(slopes, i, _TENDENCY(trial[i], t, parameters[first + i]))
                    share = _SHARES[stage] * dt
                    reach = _OFFSETS[stage + 1] * dt
                    for k in range(len(x)):
                        total[k] += share * flat_slopes[k]
                        flat_trial[k] = x[k] + reach * flat_slopes[k]
                for k in range(len(x)):
                    x[k] = total[k]
                if len(kicks):
                    kick = kicks[step, first : first + count].reshape(-1)
                    for k in range(len(x)):
                        x[k] += kick[k]
                step += 1


def _evaluate(states: Array, t: float, table: Array, results: Array) -> None:
    parameters = table.reshape(-1).view(_RECORD)
    for i in range(len(states)):
        _store(results, i, _TENDENCY(states[i], t, parameters[i]))


def integrator_for(
    tendency: Callable[..., Any], record: np.dtype[np.void], constants: object
) -> Integrator:
    """The compiled integrator, or the same code in Python if Numba cannot take the tendency.

    It is compiled again for other `constants`.
    """
    table = numba.float64[:, ::1]
    cube = numba.float64[:, :, ::1]
    signature = table, table, table, cube, cube, cube
    function = getattr(tendency, "py_func", tendency)
    return _compiled(_integrate, signature, function, record, constants)


def is_compiled(integrator: Integrator) -> bool:
    return not isinstance(integrator, types.FunctionType)


def evaluator_for(
    tendency: Callable[..., Any], record: np.dtype[np.void], constants: object
) -> Evaluator:
    """A compiled function that fills a table with all that the tendency returns for each member."""
    table = numba.float64[:, ::1]
    function = getattr(tendency, "py_func", tendency)
    return _compiled(_evaluate, (table, numba.float64, table, table), function, record, constants)


@functools.lru_cache(maxsize=64)
def _compiled(
    around: Any, signature: Any, function: Any, record: np.dtype[np.void], frozen: object
) -> Any:
    """The loop `around` the tendency `function`. `frozen` only tells this cache's entries apart."""
    digest = Constants(function).digest(record)
    tendency = function
    if digest is not None and not is_quick():
        tendency = private_copy(function, digest)
    loop = _with(around, jit(tendency, cache=False), record)
    loop.__qualname__ += f"_{digest}"  # which names its files
    compiled = jit(loop, cache=digest is not None)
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
        return _with(around, function, for_python(record))
    if compiled.stats.cache_path and compiled.stats.cache_misses:
        _forget_the_oldest(Path(compiled.stats.cache_path))
    return compiled


def _with(loop: Any, tendency: Any, record: np.dtype[Any]) -> Any:
    return types.FunctionType(loop.__code__, globals() | {"_TENDENCY": tendency, "_RECORD": record})


def _forget_the_oldest(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        indices = sorted(folder.glob("runge_kutta.*.nbi"), key=lambda path: path.stat().st_mtime)
        for index in indices[:-_MOST_KEPT]:
            for path in (index, *folder.glob(f"{index.stem}.*.nbc")):
                path.unlink()
