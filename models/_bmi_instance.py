"""One instance of a BMI model, here or in a process of its own.

Such a process runs this file, which therefore imports nothing of dafilter: it starts quickly, and
takes little memory.
"""

import contextlib
import importlib.util
import os
import pickle
import re
import subprocess
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = Mapping[str, NDArray[Any]]


class Instance:
    """Every call is made in the configuration's folder, where its own paths start.

    A fault of the set-up is raised as `NotImplementedError`, which can pass between processes.
    """

    def __init__(self, factory: Callable[[], Any], config: Path) -> None:
        self._bmi, self._folder = factory(), config.parent
        with contextlib.chdir(self._folder):
            self._bmi.initialize(str(config))
            weakref.finalize(self, _finalise, self._bmi, self._folder)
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


class InstanceInProcess:
    """Stands for an `Instance` in another process, which ends when this does.

    `factory` is a pickled callable, or a file and a name in it.
    """

    def __init__(self, factory: bytes | tuple[str, str], config: Path) -> None:
        command = [sys.executable, "-P", __file__]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        weakref.finalize(self, _end, self._process)
        self._call([os.path.abspath(folder) for folder in sys.path], factory, config)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda *arguments: self._call(method, arguments)

    def _call(self, *message: Any) -> Any:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
            failure, answer = pickle.load(process.stdout)  # from this file's own `_serve`
        except (EOFError, BrokenPipeError):
            raise RuntimeError(f"its process ended with exit code {process.wait()}") from None
        except BaseException:
            process.kill()
            raise
        if failure:
            raise failure(answer)
        return answer


def _end(process: "subprocess.Popen[bytes]") -> None:
    try:
        process.communicate(timeout=5)  # at the end of its input it finalises the model
    except (subprocess.TimeoutExpired, OSError):
        process.kill()
        process.wait()


def _serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the model prints must not mix with the answers
    instance = None
    while requests.peek(1):
        message = pickle.load(requests)
        try:
            if instance is None:
                sys.path[:], factory, config = message
                instance, answer = Instance(_unpacked(factory), config), (None, None)
            else:
                answer = None, getattr(instance, message[0])(*message[1])
        except Exception as error:
            is_set_up = isinstance(error, NotImplementedError)
            answer = (NotImplementedError, str(error)) if is_set_up else (RuntimeError, repr(error))  # type: ignore[assignment]
        pickle.dump(answer, answers)
        answers.flush()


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
    _serve()
