"""A model that is another program."""

from __future__ import annotations

import copy
import os
import re
import shutil
import sys
import threading
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.member_model import MemberModel, attempt
from dafilter._support.arguments import Array, as_count, as_number
from dafilter._support.errors import InputError, ModelError
from dafilter._support.programs import Workplace

_LONGEST_QUOTE = 400  # characters of the program's standard error


class ExternalModel(MemberModel):
    """Runs a program that reads one state from a file and writes the next to another.

    Each member runs in a new directory, which is kept if it fails. No shell is involved. In
    `command` and `templates`, {t0}, {t1}, {input}, {output}, {member}, {seed}, {python} and the
    name of any parameter or forcing, in braces, are replaced. Files hold numbers separated by
    white space; for another format, override `write_input` and `read_output`.

    Args:
        command: the program and its arguments, as a list.
        size, names: of the state; give either.
        parameters: name → default value.
        timeout: seconds that one member's forecast may take.
        input_file, output_file: their names in the member's directory.
        files: copied there as they are.
        templates: text files copied there with their braces filled in.
        workers: members that run at once.
        folder: where relative paths start, those in `command` too.
        noise: variance per unit of model time.
    """

    _stop: threading.Event | None = None

    def __init__(
        self,
        command: Sequence[str],
        *,
        size: int | None = None,
        names: Sequence[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        timeout: float = 600.0,
        input_file: str = "state_in.txt",
        output_file: str = "state_out.txt",
        files: Sequence[str] = (),
        templates: Sequence[str] = (),
        workers: int = 1,
        folder: str | PathLike[str] = ".",
        noise: ArrayLike = 0.0,
    ) -> None:
        if isinstance(command, str) or not command:
            raise InputError('command must be a list, such as ["./model", "{t0}", "{t1}"].')
        self.names, self.parameters = names, dict(parameters or self.parameters)
        if size is not None:
            self.size = as_count(size, "size")
        super().__init__(noise=noise)
        self.timeout = as_number(timeout, "timeout", above=0)
        self.input_file, self.output_file = input_file, output_file
        self._workers, start = as_count(workers, "workers"), Path(folder).resolve()
        self._files, self._templates = ([start / f for f in group] for group in (files, templates))
        for path in (*self._files, *self._templates):
            if not path.is_file():
                raise InputError(f"The model's file {path} does not exist. Check the path.")
        local = {input_file, output_file, *(path.name for path in self._files + self._templates)}
        self._command = [
            str(start / word) if word not in local and os.path.isfile(start / word) else word
            for word in map(str, command)
        ]

    def write_input(self, path: Path, state: Array) -> None:
        """Write one `state` (d,) to the file at `path`, for the program to read."""
        np.savetxt(path, state, fmt="%.17g")

    def read_output(self, path: Path) -> ArrayLike:
        """The state (d,), followed by any outputs, from the file that the program wrote at `path`."""
        return [float(word) for word in path.read_text().upper().replace("D", "E").split()]

    def advance_member(
        self, state: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> ArrayLike:
        if self._stop is not None and self._stop.is_set():
            raise KeyboardInterrupt
        own = {"t0": t0, "t1": t1, "member": self._member, "seed": rng.integers(2**31)}
        own |= {"input": self.input_file, "output": self.output_file, "python": sys.executable}
        given = ChainMap(self.forcing.at(t0) if self.forcing else {}, dict(self.parameters))

        def value_of(found: re.Match[str]) -> str:
            if (name := found[1]) in own and name in given:
                raise InputError(
                    f"{found[0]} is filled in by dafilter, so it cannot also stand for your {name}. "
                    "Rename that parameter or forcing."
                )
            return str(own[name] if name in own else given.get(name, found[0]))

        def filled(text: str) -> str:
            return re.sub(r"\{(\w+)\}", value_of, text)

        command = [filled(word) for word in self._command]
        if not (shutil.which(command[0]) or Path(command[0]).name in {f.name for f in self._files}):
            raise InputError(f"Cannot run {command[0]}. Check that it exists and is executable.")
        with Workplace(f"dafilter-member{self._member}-") as place:
            directory = place.path
            for path in self._files:
                shutil.copy(path, directory)
            for path in self._templates:
                (directory / path.name).write_text(filled(path.read_text()))
            self.write_input(directory / self.input_file, state)
            if (problem := place.run(command, self.timeout, self._stop)) is None:
                try:
                    return self.read_output(directory / self.output_file)
                except (OSError, ValueError) as error:
                    problem = f"left no readable {self.output_file} ({error})"
            place.is_kept = True
        said = " ".join(_tail(directory / "stderr.txt").split())
        raise ModelError(
            f"the program {problem}{f', saying: {said}' if said else ''}. Its files are in {directory}"
        )

    def _attempt_all(self, tasks: list[tuple[Any, ...]]) -> Iterable[Array | str]:
        if self._workers == 1 or self._pool is not None:
            return super()._attempt_all(tasks)
        model = copy.copy(self)
        model._stop = stop = threading.Event()
        with ThreadPoolExecutor(self._workers) as pool:
            try:
                return list(pool.map(lambda task: attempt(model, *task), tasks))
            finally:
                stop.set()


def _tail(path: Path) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _LONGEST_QUOTE))
        return file.read().decode(errors="replace")
