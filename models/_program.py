"""Run another program once, in a new directory, and read what it wrote."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dafilter._support.arguments import Array, as_floats
from dafilter._support.errors import InputError, ModelError
from dafilter._support.full_disk import complaint_in, require_room
from dafilter._support.notices import notify
from dafilter._support.programs import Workplace, files_are_in
from dafilter._support.templates import Filler
from dafilter.models._program_files import ProgramFiles

_SCRIPT = "job.sh"
_LONGEST_QUOTE = 400  # characters of the program's standard error


def write_numbers(path: Path, numbers: Array) -> None:
    np.savetxt(path, numbers, fmt="%.17g")


def read_numbers(path: Path) -> list[float]:
    """They are separated by white space. Fortran writes an exponent with a D."""
    return [float(word) for word in path.read_text().upper().replace("D", "E").split()]


class Exchange(NamedTuple):
    """How numbers pass to a program and back.

    Attributes:
        size: the fewest numbers that a whole output has.
        is_text: whether a whole output ends with white space.
    """

    input_file: str
    output_file: str
    size: int
    write: Callable[[Path, Array], None] = write_numbers
    read: Callable[[Path], ArrayLike] = read_numbers
    is_text: bool = True

    def placeholders(self, rng: np.random.Generator) -> dict[str, Any]:
        """Those that every program's command and templates may use."""
        return {
            "seed": rng.integers(2**31),
            "input": self.input_file,
            "output": self.output_file,
            "python": sys.executable,
        }


def filler_of(supplied: dict[str, Any], declared: MutableMapping[str, Any]) -> Filler:
    """For what dafilter supplies and what the user has declared. A name in both may not be used."""
    ambiguous = [name for name in supplied if name in declared]
    # A ChainMap looks up only the series that are used, so an unread forcing is noticed.
    values: Mapping[str, Any] = ChainMap(supplied, declared)
    return Filler(values, ambiguous)


class _FolderExistsError(Exception):
    """Some programs make a folder themselves, and stop if they find it there already."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder


class ExternalProgram:
    """A command and the files that it needs. The arguments are those of `ExternalModel`."""

    def __init__(
        self,
        command: Sequence[str],
        folder: str | PathLike[str],
        files: Sequence[str],
        templates: Sequence[str],
        input_file: str,
        output_file: str,
    ) -> None:
        if isinstance(command, str) or not command:
            raise InputError('command must be a list, such as ["./model", "{input}", "{output}"].')
        self._input_file = input_file
        self._files = ProgramFiles(
            Path(folder).resolve(), files, templates, input_file, output_file
        )
        self._command = [self._files.located(str(word)) for word in command]
        self._said: set[str] = set()

    def source_files(self) -> list[Path]:
        """The files known to decide the results, apart from the system's own tools."""
        return self._files.sources(self._command)

    def require_no_template_as_input(self) -> None:
        if self._files.has_template_as_input():
            raise InputError(
                f"The template {self._input_file} is also the input_file, so plain numbers would be "
                "written over it. Give input_file another name, or leave it out."
            )

    def run(
        self, numbers: Array, exchange: Exchange, filler: Filler, timeout: float, name: str
    ) -> ArrayLike:
        """Its output for these `numbers`. The run's directory has `name` in its own."""
        command = self._filled_command(filler)

        def run_in_new_directory(without: Path | None) -> ArrayLike:
            with Workplace(f"dafilter-{name}-") as place:
                self._files.lay_out(place.path, filler, without)
                notify(filler.notices, self._said)
                exchange.write(place.path / exchange.input_file, numbers)
                trouble = place.run(command, timeout)
                require_room(place.path)
                if trouble is None:
                    try:
                        return _output_in(place, exchange)
                    except (OSError, ValueError) as error:
                        trouble = f"left no readable {exchange.output_file} ({error})"
                raise self._failure(place, trouble, is_first_try=without is None)

        try:
            return run_in_new_directory(None)
        except _FolderExistsError as error:
            return run_in_new_directory(error.folder)

    def lay_out(self, numbers: Array, exchange: Exchange, filler: Filler, folder: Path) -> None:
        """For a run that someone else makes, perhaps on another machine, with `sh job.sh`."""
        folder.mkdir(parents=True, exist_ok=True)
        self._files.lay_out(folder, filler)
        notify(filler.notices, self._said)
        exchange.write(folder / exchange.input_file, numbers)
        command = self._words(filler)
        if self._files.holds(command[0]):
            command[0] = os.path.join(os.curdir, command[0])
        if self._files.holds(_SCRIPT):
            raise InputError(f"A queue's runs are started by their own {_SCRIPT}. Rename yours.")
        lines = ["#!/bin/sh", 'cd "$(dirname "$0")" || exit', "rm -f failed"]
        lines.append(
            f"{shlex.join(command)} && test -f {shlex.quote(exchange.output_file)} || touch failed"
        )
        (folder / _SCRIPT).write_text("\n".join(lines) + "\n")

    def _words(self, filler: Filler) -> list[str]:
        return [
            filler.fill(word, "the command") if isinstance(word, str) else str(word)
            for word in self._command
        ]

    def _filled_command(self, filler: Filler) -> list[str]:
        command = self._words(filler)
        if shutil.which(command[0]):
            return command
        if self._files.holds(command[0]):
            return [os.path.join(os.curdir, command[0]), *command[1:]]
        raise InputError(f"Cannot run {command[0]}. Check that it exists and is executable.")

    def _failure(self, place: Workplace, trouble: str, is_first_try: bool) -> Exception:
        """The error for a run that left no output. Its directory is kept if that helps the user."""
        require_room(place.path, f"{trouble}\n{_all_printed(place)}")
        printed = place.printed("stderr").strip() or place.printed(
            "stdout"
        )  # many Fortran programs use that
        said = " ".join(printed[-_LONGEST_QUOTE:].split())
        message = f"the program {trouble}"
        if said:
            message += f", saying: {said}"
        if place.is_late:
            return ModelError(message)
        if is_first_try and re.search("File exists|already exists", said):
            for folder in sorted(self._files.folders()):
                if re.search(rf"\b{re.escape(folder.name)}\b", said):
                    return _FolderExistsError(folder)
        place.is_kept = True
        return ModelError(message + files_are_in(place.path))


def _all_printed(place: Workplace) -> str:
    return f"{place.printed('stderr')}\n{place.printed('stdout')}"


def _output_in(place: Workplace, exchange: Exchange) -> ArrayLike:
    """A script may end with success although one of its steps found a disk full."""
    path = place.path / exchange.output_file
    complaint = complaint_in(_all_printed(place))
    try:
        output = exchange.read(path)
    except Exception:
        require_room(place.path, complaint or "")
        raise
    if complaint is not None and not _is_whole(output, path, exchange):
        require_room(place.path, complaint)
    return output


def _is_whole(output: ArrayLike, path: Path, exchange: Exchange) -> bool:
    numbers = as_floats(output, "The program's output")
    if numbers.size < exchange.size or not np.isfinite(numbers).all():
        return False
    return not exchange.is_text or path.read_bytes()[-1:].isspace()
