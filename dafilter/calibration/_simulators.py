"""Simulators that are operators: from parameters (n, d) to predictions (n, p)."""

from __future__ import annotations

import contextlib
import copy
import zlib
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.operator import (
    ObservationOperator,
    Selection,
    among_all,
    operator_given,
    predict,
)
from dafilter._core.parameters import Parameters, table_of
from dafilter._support.arguments import Array, as_floats, as_number
from dafilter._support.errors import DafilterError, InputError
from dafilter.calibration._file_order import InFileOrder
from dafilter.calibration._named_outputs import NamedOutputs
from dafilter.models._program import Exchange, ExternalProgram, filler_of, read_numbers

BATCH = 25  # members in one call of code that takes many
# A program may share its templates with a forecast model, so that model's placeholders have a value.
_OF_A_FORECAST = {"t0": 0.0, "t1": 0.0, "member": 0}


class EachMember(ObservationOperator):
    """A simulator that takes one member's parameters (d,), and returns its predictions (p,).

    Args:
        function: may raise, or return NaN, for a run that fails.
        positions: of the data, for localisation.
    """

    def __init__(
        self, function: Callable[[Array], ArrayLike], positions: ArrayLike | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"EachMember takes a function, not {function!r:.60}.")
        self.function = function
        self.positions = positions

    def __call__(self, members: Array) -> Array:
        results = (
            as_floats(self.function(row.copy()), "The simulator's result") for row in members
        )
        return np.array([result.ravel() for result in results])


class Program(ObservationOperator):
    """A simulator that is another program. Each run has a new directory, which is kept if it fails.

    The program gets the parameters in `input_file`, one on each line. In `command` and `templates`,
    a parameter's name in braces is replaced too, as are {input}, {output}, {seed} and {python}. A
    format may follow the name, as in {rate:10.4f}, and {rate:literal} writes {rate} itself. The
    program writes its predictions to `output_file`, separated by white space. No shell is involved.

    Args:
        command: the program and its arguments, as a list.
        timeout: seconds that a run may take. Its directory is then removed.
        input_file, output_file: their paths in the run's directory.
        files: copied there as they are. Each keeps its path below `folder`. One may be a folder,
            and "." is the whole of `folder`.
        templates: text files copied likewise, with their braces filled in.
        folder: where relative paths start, those in `command` too.
        positions: of the data, for localisation.
        by_name: the output names its numbers: in lines of a name and a value, or as a table with a
            header and the time first. True finds the sensors of `Observations` there. For a
            `Likelihood`, list the data's names instead.
    """

    _values: Mapping[str, Any] = {}
    _queued: _Queued | None = None
    # Its numbers follow the file, so the order of the sensors' names is no matter.
    pairs_sensors_by_name = True

    def __init__(
        self,
        command: Sequence[str],
        *,
        timeout: float = 86_400.0,
        input_file: str = "parameters.txt",
        output_file: str = "predictions.txt",
        files: Sequence[str] = (),
        templates: Sequence[str] = (),
        folder: str | PathLike[str] = ".",
        positions: ArrayLike | None = None,
        by_name: bool | Sequence[str] = False,
    ) -> None:
        self.positions = positions
        self.by_name = by_name
        self._timeout = as_number(timeout, "timeout", above=0)
        self._exchange = Exchange(input_file, output_file, size=1)
        self._program = ExternalProgram(command, folder, files, templates, input_file, output_file)
        self._program.require_no_template_as_input()
        if not isinstance(by_name, bool):
            names = [by_name] if isinstance(by_name, str) else list(map(str, by_name))
            self._exchange = self._exchange._replace(read=NamedOutputs(names).read)

    @property
    def _source_files(self) -> list[Path]:
        return self._program.source_files()

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        program = copy.copy(self)
        program._values = table_of(parameters)
        return program

    def __call__(self, members: Array) -> Array:
        if self.by_name is True and self._exchange.read is read_numbers:
            raise InputError("These data have no names. List them, as in by_name=['head', 'flow'].")
        outputs = [self._run(member, values) for member, values in enumerate(members)]
        return as_floats(outputs, "The program's output")  # type: ignore[arg-type]

    def _run(self, member: int, values: Array) -> ArrayLike:
        parameters = {
            name: float(value[member]) if np.ndim(value) else value
            for name, value in self._values.items()
        }
        supplied = self._exchange.placeholders(generator_for(values))
        filler = filler_of(supplied, ChainMap(parameters, _OF_A_FORECAST))
        if self._queued is None:
            return self._program.run(values, self._exchange, filler, self._timeout, "run")
        if not self._queued.is_laid_out:
            self._program.lay_out(values, self._exchange, filler, self._queued.folder)
        output = self._queued.folder / self._exchange.output_file
        if not (self._queued.is_laid_out and output.exists()):
            raise _NoOutputYetError
        return self._exchange.read(output)


def reading_by_name(program: Program, outputs: NamedOutputs) -> Program:
    program = copy.copy(program)
    program._exchange = program._exchange._replace(read=outputs.read)
    return program


class _Queued(NamedTuple):
    """The folder of a run that the user's own queue makes."""

    folder: Path
    is_laid_out: bool


class _NoOutputYetError(DafilterError):
    pass


def generator_for(values: Array) -> np.random.Generator:
    """One that depends on these values alone, and not on where or when they are run."""
    return np.random.default_rng(zlib.crc32(values.tobytes()))


class Simulator(ABC):
    """What the runs are made with. `batch` members go into one call."""

    batch: int

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """(n, p), with NaN for members that failed. It raises if all of them did."""

    def lay_out(self, values: Array, folder: Path) -> None:  # noqa: B027 (most have no files)
        """Prepare a folder in which the user can make the run with these `values` (d,)."""

    def collected(self, values: Array, folder: Path) -> Array | None:
        """(1, p), from such a folder. None if it has no output."""
        return None


class OfOperator(Simulator):
    """An operator that predicts `outputs` data from the parameters, which may have `names`."""

    def __init__(self, operator: ObservationOperator, names: Sequence[str], outputs: int) -> None:
        self.operator = operator
        self._names = names
        self._outputs = outputs
        while isinstance(operator, Selection | InFileOrder):
            operator = operator.operator
        self._is_program = isinstance(operator, Program)
        self.batch = 1 if isinstance(operator, EachMember | Program) else BATCH

    def __call__(self, values: Array) -> Array:
        return self._predicted(values, None)

    def lay_out(self, values: Array, folder: Path) -> None:
        self._through_folder(values, _Queued(folder, is_laid_out=False))

    def collected(self, values: Array, folder: Path) -> Array | None:
        return self._through_folder(values, _Queued(folder, is_laid_out=True))

    def _through_folder(self, values: Array, queued: _Queued) -> Array | None:
        if self._is_program:
            with contextlib.suppress(_NoOutputYetError):
                return self._predicted(values[None], queued)
        return None

    def _predicted(self, values: Array, queued: _Queued | None) -> Array:
        by_name = dict(zip(self._names, values.T.copy(), strict=False))
        operator = operator_given(self.operator, Parameters(by_name, set()))
        _instruct(operator, self._outputs, queued)
        return predict(operator, values.copy(), self._outputs)


def _instruct(operator: ObservationOperator, size: int, queued: _Queued | None) -> None:
    """Tell a run's own copy of a program its output's `size`, by which it knows a full disk."""
    if isinstance(operator, Selection):
        selected = among_all(operator)
        assert selected is not None
        _instruct(operator.operator, selected[1], queued)
    elif isinstance(operator, InFileOrder):
        _instruct(operator.operator, len(operator.listed), queued)
    elif isinstance(operator, Program):
        operator._exchange = operator._exchange._replace(size=size)
        operator._queued = queued
