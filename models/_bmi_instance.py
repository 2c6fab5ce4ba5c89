"""One instance of a BMI model, and how a process of its own serves it.

Such a process runs this file, which therefore imports nothing of dafilter: it starts quickly, and
takes little memory.
"""

import contextlib
import importlib.util
import os
import pickle
import re
import sys
import traceback
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

Values = Mapping[str, NDArray[Any]]


class Instance:
    """Every call is made in the configuration's folder, where its own paths start.

    A fault of the set-up is raised as `NotImplementedError`, which can pass between processes.
    """

    def __init__(self, factory: Callable[[], Any], config: Path) -> None:
        self._factory = factory
        self._config = config
        self._bmi = factory()
        self._folder = config.parent
        with contextlib.chdir(self._folder):
            self._bmi.initialize(str(config))
            self.finalise = weakref.finalize(self, _finalise, self._bmi, self._folder)
            self._start = self._time = float(self._bmi.get_start_time())
            self._dt, self._is_steady = float(self._bmi.get_time_step()), True
            self._time = self._clock(self._start)

    def ask(self, method: str, *arguments: str) -> Any:
        """None if the model leaves that part of the interface out, as many do."""
        try:
            with contextlib.chdir(self._folder):
                return getattr(self._bmi, method)(*arguments)
        except Exception:
            return None

    def has_passed(self, time: float) -> bool:
        return self._time > time + self._slack(time)

    def blank(self, name: str) -> NDArray[Any]:
        dtype = _dtype(
            str(self.ask("get_var_type", name) or "double"), self.ask("get_var_itemsize", name)
        )
        with contextlib.chdir(self._folder):
            return np.zeros(self._bmi.get_var_nbytes(name) // dtype.itemsize, dtype)

    def read(self, blanks: Values) -> NDArray[np.float64]:
        parts = []
        with contextlib.chdir(self._folder):
            for name, blank in blanks.items():
                part = np.full_like(blank, np.nan if blank.dtype.kind == "f" else 0)
                returned = self._bmi.get_value(name, part)  # some fill it, and some return another
                is_whole = isinstance(returned, np.ndarray) and returned.size == part.size
                parts.append(np.ravel(returned if is_whole else part))
        return np.concatenate(parts).astype(np.float64)

    def advance(self, parameters: Values, state: Values, start: float, end: float) -> None:
        with contextlib.chdir(self._folder):
            for values, time in ((parameters, start), (state, end)):
                for name, array in values.items():
                    self._bmi.set_value(name, array)
                self._run_until(time)

    def bears_another(self, blanks: Values, settable: Sequence[str]) -> bool:
        """Whether a second instance can live and end beside this one, and leave it alone.

        This spoils the instance, and it may crash or hang the process.
        """
        if os.name == "posix":
            import resource

            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash here is only an answer
        second = Instance(self._factory, self._config)
        if second.shares_state_with(self, blanks, settable):
            return False
        second.finalise()
        self.read(blanks)
        self.finalise()
        Instance(self._factory, self._config).finalise()  # as for a second run
        return True

    def shares_state_with(self, other: "Instance", blanks: Values, settable: Sequence[str]) -> bool:
        """Whether a change to this one shows in the other. It spoils both."""
        before = other.read(blanks), other.ask("get_current_time")
        for name in settable:
            changed = 1.01 * self.read({name: blanks[name]}) + 1e-3
            self.ask("set_value", name, changed.astype(blanks[name].dtype))  # type: ignore[arg-type]
        self.ask("update")
        is_same = np.array_equal(other.read(blanks), before[0], equal_nan=True)
        return bool(not is_same or other.ask("get_current_time") != before[1])

    def _slack(self, time: float) -> float:
        """A clock in single precision gathers errors."""
        return abs(self._dt) * 1e-6 + min(0.05 * abs(self._dt), 1e-5 * abs(time - self._start))

    def _clock(self, expected: float) -> float:
        """The model's time. Some have none, or fail at their end, and then it is counted."""
        try:
            now = float(self._bmi.get_current_time())
        except Exception:
            return expected
        return now if now > self._time else expected

    def _run_until(self, time: float) -> None:
        while (left := time - self._time) > (slack := self._slack(time)):
            dt = float(self._bmi.get_time_step())
            self._is_steady &= dt == self._dt
            fits = 0 < dt <= left + slack
            # A step that changes may turn out longer than it was said to be.
            if not (fits and self._is_steady) and self._has_run_until(time):
                reached = self._clock(time)
                fits = reached >= time - slack
            elif fits:
                self._bmi.update()
                reached = self._clock(self._time + dt)
            if not fits or reached > time + slack:
                raise NotImplementedError(
                    f"The BMI model cannot stop at its time {time:.10g}. Without a working "
                    f"update_until it stops only at whole steps of {dt:g}. Observe at those times."
                )
            self._time = reached

    def _has_run_until(self, time: float) -> bool:
        try:
            self._bmi.update_until(time)
        except (NotImplementedError, AttributeError):
            return False
        return True


def _finalise(bmi: Any, folder: Path) -> None:
    with contextlib.suppress(Exception), contextlib.chdir(folder):
        bmi.finalize()


def _dtype(name: str, itemsize: int | None) -> np.dtype[Any]:
    """A type's name may be NumPy's, C's or Fortran's, and only NumPy's tells its size for sure."""
    name = name.lower().strip()
    if re.fullmatch(r"(float|u?int)(8|16|32|64)|[<=]?[fiu][1248]|bool", name):
        return np.dtype(name)
    if not (found := re.search("float|double|real|unsigned|int|long|short|logical", name)):
        raise NotImplementedError(f"A BMI variable has the type {name!r}. List only numbers.")
    kind = "f" if re.search("float|double|real", name) else "u" if found[0] == "unsigned" else "i"
    stated = re.search(r"[*(=]\s*([1248])\b", name)  # as in real*8
    usual = {"real": 4, "integer": 4, "logical": 4, "short": 2}.get(name, 8)
    return np.dtype(f"{kind}{itemsize or (stated[1] if stated else usual)}")


def serve(
    requests: IO[bytes], answers: IO[bytes], factory: Callable[[], Any] | None = None
) -> None:
    """Make an instance as the first request says, and call its methods as the others do."""
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the model prints must not mix with the answers
    instance = None
    while True:
        try:
            request = pickle.load(requests)
        except EOFError:
            request = None
        if request is None:
            break
        answer: tuple[type[Exception] | None, Any] = None, None
        try:
            if instance is None:
                sys.path[:], packed, config = request
                instance = Instance(factory or _unpacked(packed), config)
            else:
                method, arguments = request
                answer = None, getattr(instance, method)(*arguments)
        except NotImplementedError as error:
            answer = NotImplementedError, str(error)
        except Exception as error:
            answer = RuntimeError, _explained(error)
        pickle.dump(answer, answers)
        answers.flush()
    if instance is not None:
        instance.finalise()


def _explained(error: Exception) -> str:
    """On one line, with the last place in the model's own code."""
    place = ""
    for frame in traceback.extract_tb(error.__traceback__):
        file = Path(frame.filename)
        if frame.filename != __file__ and "site-packages" not in file.parts and file.is_file():
            place = f" ({file.name}, line {frame.lineno})"
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def _unpacked(factory: bytes | tuple[str, str]) -> Any:
    if isinstance(factory, bytes):
        return pickle.loads(factory)
    spec = importlib.util.spec_from_file_location("plugin", factory[0])
    assert spec
    assert spec.loader
    module = sys.modules["plugin"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, factory[1])


if __name__ == "__main__":
    serve(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
