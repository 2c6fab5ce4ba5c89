"""A calibration's result, and the journal of its runs."""

from __future__ import annotations

import csv
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dafilter._storage import archive, journal
from dafilter._storage.archive import Tree
from dafilter._storage.claim import Claim, exists_already
from dafilter._storage.reading import open_netcdf, resumable_kind, stored_checkpoint
from dafilter._storage.result import write_dataset
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import StorageError

if TYPE_CHECKING:
    import xarray as xr

MANIFEST = journal.MANIFESTS["calibration"]


@dataclasses.dataclass(frozen=True)
class Runs:
    values: Array
    predicted: Array  # NaN for those that failed
    rounds: NDArray[np.int32]
    causes: list[str]  # of failures, and else empty

    def __len__(self) -> int:
        return len(self.causes)

    @staticmethod
    def none(parameters: int, outputs: int) -> Runs:
        return Runs(np.zeros((0, parameters)), np.zeros((0, outputs)), np.zeros(0, np.int32), [])

    @staticmethod
    def joined(parts: Sequence[Runs]) -> Runs:
        return Runs(
            values=np.concatenate([part.values for part in parts]),
            predicted=np.concatenate([part.predicted for part in parts]),
            rounds=np.concatenate([part.rounds for part in parts]),
            causes=[cause for part in parts for cause in part.causes],
        )


class CalibrationOutput(Claim):
    """The journal has a checkpoint of the method, and an archive for each batch of runs."""

    _inherited = 0  # runs that are in the result, and not in the journal
    _starts_afresh = False  # as the same command would do again
    _columns: tuple[Indices, int] | None = None

    def expect_outputs(self, fitted: Indices, outputs: int) -> None:
        """Earlier releases stored only the `fitted` ones, which have a datum."""
        self._columns = fitted, outputs

    def _widened(self, runs: Runs) -> Runs:
        if self._columns is None or runs.predicted.shape[1] == self._columns[1]:
            return runs
        fitted, outputs = self._columns
        predicted = np.full((len(runs), outputs), np.nan)
        predicted[:, fitted] = runs.predicted
        return dataclasses.replace(runs, predicted=predicted)

    def begin(self, *, overwrite: bool, resume: bool) -> Tree | None:
        """The checkpoint to go on from. One that was interrupted needs no `resume`."""
        manifest = self.journal / MANIFEST
        self._starts_afresh = overwrite and not resume
        self.may_overwrite = overwrite
        journal.require_free_for("calibration", self.journal)
        if manifest.exists() and not self._starts_afresh:
            checkpoint = archive.load(manifest, manifest)
            self._inherited = checkpoint["inherited"]
            self.protect_additions()
            return checkpoint
        if self.path.exists() and resume:
            checkpoint = stored_checkpoint(self.path)
            if "method" not in checkpoint:
                raise StorageError(f"{self.path} is not a calibration. Choose another output.")
            self._inherited = checkpoint["runs"]
            self.protect_additions()
            self.discard_journal()
            return checkpoint
        if self.path.exists() and not overwrite:
            raise exists_already(self.path, resumable_kind(self.path) == "calibration")
        self.discard_journal()
        return None

    @property
    def continues_result(self) -> bool:
        return self._inherited > 0

    def say_how_to_go_on(self, error: BaseException) -> None:
        if not (self.journal / MANIFEST).exists():
            return
        advice = "The same command goes on."
        if self._starts_afresh:
            advice = (
                "To go on, add --resume (in Python: resume=True); --overwrite alone starts afresh."
            )
        error.add_note(f"The finished runs are in {self.journal}. {advice}")

    def earlier(self, count: int, nothing: Runs) -> Runs:
        """The first so many runs."""
        parts = [nothing]
        if self._inherited:
            with open_netcdf(self.path) as result:
                stored = result.isel(run=slice(self._inherited))
                outputs = "run_predictions", "run_spreads", "run_log_evidence"  # a filter's has all
                inherited = Runs(
                    values=stored.run_parameters.values,
                    predicted=np.column_stack([stored[k].values for k in outputs if k in stored]),
                    rounds=stored.run_round.values,
                    causes=stored.run_failure.values.tolist(),
                )
            parts.append(self._widened(inherited))
        have = self._inherited
        while have < count:
            parts.append(self._load(have))
            have += len(parts[-1])
        return Runs.joined(parts)

    def finished(self, batches: dict[int, Array]) -> dict[int, Runs]:
        """Those of these batches, by their first run's number, that were run before a stop."""
        stored = {first: self._load(first) for first in batches if self._file(first).exists()}
        return {k: runs for k, runs in stored.items() if np.array_equal(runs.values, batches[k])}

    def batches_from(self, first: int) -> list[Runs]:
        """Those that were finished from this run on, in a round that was not."""
        numbers = (path.stem.removeprefix("runs-") for path in self.journal.glob("runs-*.npz"))
        starts = sorted(int(number) for number in numbers if number.isdecimal())
        return [self._load(start) for start in starts if start >= first]

    def keep(self, first: int, runs: Runs) -> None:
        self.save_in_journal(vars(runs), self._file(first))

    def checkpoint(self, checkpoint: Tree) -> None:
        self.save_in_journal(checkpoint | {"inherited": self._inherited}, self.journal / MANIFEST)

    def set_failures_aside(self, first: int, runs: Runs, labels: Sequence[str]) -> Path:
        """List those from run `first` on. They are tried again once the simulator is mended."""
        listed = self.journal / journal.FAILURES
        journal.require_writable(listed)
        with (
            archive.replacing(listed) as draft,
            open(draft, "w", newline="", encoding="utf-8") as file,
        ):
            rows = (
                [runs.causes[k], *runs.values[k]] for k in range(first, len(runs)) if runs.causes[k]
            )
            csv.writer(file).writerows([["cause", *labels], *rows])
        for number in range(first, len(runs)):
            if self._file(number).exists() and all(self._load(number).causes):
                self._file(number).unlink()
        return listed

    def publish(self, result: xr.Dataset, checkpoint: Tree) -> None:
        with self.publishing() as draft:
            write_dataset(draft, result, checkpoint)

    def _file(self, first: int) -> Path:
        return self.journal / f"runs-{first:07d}.npz"

    def _load(self, first: int) -> Runs:
        return self._widened(Runs(**archive.load(self._file(first), self._file(first))))
