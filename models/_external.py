"""A model that is another program."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.model import outputs_of
from dafilter._forecasting.member_model import MemberModel
from dafilter._support.arguments import Array, as_count, as_number
from dafilter.models._program import (
    Exchange,
    ExternalProgram,
    filler_of,
    read_numbers,
    write_numbers,
)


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
        self.names = names
        self.parameters = dict(parameters or self.parameters)
        if size is not None:
            self.size = as_count(size, "size")
        super().__init__(noise=noise)
        # The program is a process of its own already, so it is stopped without another one round it.
        self.timeout = as_number(timeout, "timeout", above=0)
        self.input_file = input_file
        self.output_file = output_file
        self._members_at_once = as_count(workers, "workers")
        self._external_program = ExternalProgram(
            command, folder, files, templates, input_file, output_file
        )
        if type(self).write_input is ExternalModel.write_input:
            self._external_program.require_no_template_as_input()

    @property
    def _source_files(self) -> list[Path]:
        return self._external_program.source_files()

    def write_input(self, path: Path, state: Array) -> None:
        """Write one `state` (d,) to the file at `path`, for the program to read."""
        write_numbers(path, state)

    def read_output(self, path: Path) -> ArrayLike:
        """The state (d,), followed by any outputs, from the file that the program wrote at `path`."""
        return read_numbers(path)

    def advance_member(
        self, state: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> ArrayLike:
        exchange = Exchange(
            self.input_file,
            self.output_file,
            self.size + len(outputs_of(self)),
            self.write_input,
            self.read_output,
            is_text=type(self).read_output is ExternalModel.read_output,
        )
        supplied = {"t0": t0, "t1": t1, "member": self.member_index, **exchange.placeholders(rng)}
        forcing = self.forcing.at(t0) if self.forcing else {}
        filler = filler_of(supplied, ChainMap(forcing, dict(self.parameters)))
        return self._external_program.run(
            state, exchange, filler, self.timeout, f"member{self.member_index}"
        )
