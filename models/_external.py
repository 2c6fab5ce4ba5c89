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

from dafilter._core.model import outputs_of
from dafilter._forecasting.member_model import MemberModel, attempt
from dafilter._support.arguments import Array, as_count, as_floats, as_number
from dafilter._support.errors import InputError, ModelError
from dafilter._support.full_disk import complaint_in, require_room
from dafilter._support.notices import collecting_notices, notify
from dafilter._support.programs import Workplace
from dafilter._support.templates import Filler
from dafilter.models._program_files import ProgramFiles

_LONGEST_QUOTE = 400  # characters of the program's standard error


class _FolderExistsError(Exception):
    """Some programs make a folder themselves, and stop if they find it there already."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder


class ExternalModel(MemberModel):
    """Runs a program that reads one state from a file and writes the next to another.

    Each member runs in a new directory, which is kept if it fails. No shell is involved. In
    `command` and `templates`, {t0}, {t1}, {input}, {output}, {member}, {seed}, {python} and the
    name of any parameter or forcing, in braces, are replaced. A format may follow the name, as in
    {rate:10.4f}, and {rate:literal} writes {rate} itself. Files hold numbers separated by white
    space; for another format, override `write_input` and `read_output`.

    Args:
        command: the program and its arguments, as a list.
        size, names: of the state; give either.
        parameters: name → default value.
        timeout: seconds that one member's forecast may take. Its directory is then removed.
        input_file, output_file: their paths in the member's directory.
        files: copied there as they are. Each keeps its path below `folder`.
        templates: text files copied likewise, with their braces filled in.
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
        self._workers = as_count(workers, "workers")
        start = Path(folder).resolve()
        self._files = ProgramFiles(start, files, templates, input_file, output_file)
        self._command = [self._files.located(str(word)) for word in command]
        self._said: set[str] = set()  # shared with the copies that runs make
        writes_whole_input = type(self).write_input is ExternalModel.write_input
        if writes_whole_input and self._files.has_template_as_input():
            raise InputError(
                f"The template {input_file} is also the input_file, so plain numbers would be "
                "written over it. Give input_file another name, or leave it out."
            )

    @property
    def _source_files(self) -> list[Path]:
        """Every file whose content decides the results, apart from the system's own tools."""
        return self._files.sources(self._command)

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
        filler = self._filler(t0, t1, rng)
        command = self._filled_command(filler)
        try:
            return self._run(command, filler, state)
        except _FolderExistsError as error:
            return self._run(command, filler, state, without=error.folder)

    def _run(
        self, command: list[str], filler: Filler, state: Array, without: Path | None = None
    ) -> ArrayLike:
        with Workplace(f"dafilter-member{self._member}-") as place:
            self._files.lay_out(place.path, filler, without)
            notify(filler.notices, self._said)
            self.write_input(place.path / self.input_file, state)
            problem = place.run(command, self.timeout, self._stop)
            require_room(place.path)
            if problem is None:
                try:
                    return self._output_in(place)
                except (OSError, ValueError) as error:
                    problem = f"left no readable {self.output_file} ({error})"
            require_room(
                place.path, f"{problem}\n{place.printed('stderr')}\n{place.printed('stdout')}"
            )
            said = " ".join(place.printed("stderr")[-_LONGEST_QUOTE:].split())
            message = f"the program {problem}"
            if said:
                message += f", saying: {said}"
            if place.is_late:
                raise ModelError(message)
            if without is None:
                self._require_no_folder_in_the_way(said)
            place.is_kept = True
        raise ModelError(f"{message}. Its files are in {place.path}")

    def _output_in(self, place: Workplace) -> ArrayLike:
        """A script may end with success although one of its steps found a disk full."""
        path = place.path / self.output_file
        complaint = complaint_in(f"{place.printed('stderr')}\n{place.printed('stdout')}")
        try:
            output = self.read_output(path)
        except Exception:
            require_room(place.path, complaint or "")
            raise
        if complaint is not None and not self._is_whole(output, path):
            require_room(place.path, complaint)
        return output

    def _is_whole(self, output: ArrayLike, path: Path) -> bool:
        numbers = as_floats(output, "The program's output")
        if numbers.size < self.size + len(outputs_of(self)) or not np.isfinite(numbers).all():
            return False
        is_text = type(self).read_output is ExternalModel.read_output
        return not is_text or path.read_bytes()[-1:].isspace()

    def _filler(self, t0: float, t1: float, rng: np.random.Generator) -> Filler:
        supplied: dict[str, Any] = {
            "t0": t0,
            "t1": t1,
            "member": self._member,
            "seed": rng.integers(2**31),
            "input": self.input_file,
            "output": self.output_file,
            "python": sys.executable,
        }
        # A ChainMap looks up only the series that are used, so an unread forcing is noticed.
        declared = ChainMap(self.forcing.at(t0) if self.forcing else {}, dict(self.parameters))
        ambiguous = [name for name in supplied if name in declared]
        return Filler(ChainMap(supplied, declared), ambiguous)

    def _filled_command(self, filler: Filler) -> list[str]:
        command = [
            filler.fill(word, "the command") if isinstance(word, str) else str(word)
            for word in self._command
        ]
        if shutil.which(command[0]):
            return command
        if self._files.holds(command[0]):
            return [os.path.join(os.curdir, command[0]), *command[1:]]
        raise InputError(f"Cannot run {command[0]}. Check that it exists and is executable.")

    def _require_no_folder_in_the_way(self, said: str) -> None:
        if re.search("File exists|already exists", said):
            for folder in sorted(self._files.folders()):
                if re.search(rf"\b{re.escape(folder.name)}\b", said):
                    raise _FolderExistsError(folder)

    def _attempt_all(self, tasks: list[tuple[Any, ...]]) -> Iterable[Array | str]:
        if self._workers == 1 or self._pool is not None:
            return super()._attempt_all(tasks)
        model = copy.copy(self)
        model._stop = stop = threading.Event()
        notices: list[str] = []

        def attempt_in_thread(task: tuple[Any, ...]) -> Array | str:
            with collecting_notices() as collected:
                outcome = attempt(model, *task)
            notices.extend(collected)
            return outcome

        with ThreadPoolExecutor(self._workers) as pool:
            try:
                outcomes = list(pool.map(attempt_in_thread, tasks))
            finally:
                stop.set()
        notify(notices, set())
        return outcomes
