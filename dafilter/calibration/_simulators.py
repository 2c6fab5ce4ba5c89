"""Simulators that are operators: from parameters (n, d) to predictions (n, p)."""

from __future__ import annotations

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.model import with_parameters
from dafilter._core.operator import ObservationOperator, Selection, operator_given, predict
from dafilter._core.parameters import Parameters, table_of
from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import InputError
from dafilter.calibration._file_order import InFileOrder
from dafilter.models import ExternalModel

BATCH = 25  # members in one call of code that takes many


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
        self.function, self.positions = function, positions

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
        files: copied there as they are. Each keeps its path below `folder`.
        templates: text files copied likewise, with their braces filled in.
        folder: where relative paths start, those in `command` too.
        positions: of the data, for localisation.
    """

    _values: Mapping[str, Any] = {}
    # Its numbers follow the file, so the order of the sensors' names is no matter.
    pairs_sensors_by_name = True
    _size = 1  # the fewest predictions that a whole output has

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
    ) -> None:
        self.positions = positions
        self._model = ExternalModel(
            command, size=1, timeout=timeout, input_file=input_file, output_file=output_file,
            files=files, templates=templates, folder=folder,
        )  # fmt: skip

    @property
    def _source_files(self) -> list[Path]:
        """Every file whose content decides the results, apart from the system's own tools."""
        return self._model._source_files

    def _with_parameters(self, parameters: Parameters) -> ObservationOperator:
        given = copy.copy(self)
        given._values = table_of(parameters)
        return given

    def __call__(self, members: Array) -> Array:
        results = []
        for k, row in enumerate(members):
            own = {name: float(x[k]) if np.ndim(x) else x for name, x in self._values.items()}
            model = with_parameters(self._model, own)
            model.size = self._size
            results.append(model.advance_member(row, 0.0, 0.0, generator_for(row)))
        return as_floats(results, "The program's output")  # type: ignore[arg-type]


def generator_for(values: Array) -> np.random.Generator:
    """The same wherever and whenever these are run."""
    return np.random.default_rng(zlib.crc32(values.tobytes()))


class Simulator(ABC):
    """What the runs are made with. `batch` members go into one call."""

    batch: int
    forcing = None  # a pool of workers asks

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """(n, p), with NaN for members that failed. It raises if all of them did."""


class OfOperator(Simulator):
    def __init__(self, operator: ObservationOperator, names: Sequence[str], outputs: int) -> None:
        self.operator, self._names, self._outputs = operator, names, outputs
        while isinstance(operator, Selection | InFileOrder):
            operator = operator.operator
        self.batch = 1 if isinstance(operator, EachMember | Program) else BATCH

    def __call__(self, values: Array) -> Array:
        named = Parameters(dict(zip(self._names, values.T.copy(), strict=False)), set())
        operator = operator_given(self.operator, named)
        _tell_size(operator, self._outputs)
        return predict(operator, values.copy(), self._outputs)


def _tell_size(operator: ObservationOperator, size: int) -> None:
    """So that a run's own copy of a program can tell whether a full disk has cut its output."""
    if isinstance(operator, Selection):
        _tell_size(operator.operator, operator._among)
    elif isinstance(operator, InFileOrder):
        _tell_size(operator.operator, len(operator.listed))
    elif isinstance(operator, Program):
        operator._size = size
