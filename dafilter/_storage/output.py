"""Where a run's rows go: memory, or a journal on disk that ends as one netCDF file."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dafilter._storage import archive, journal
from dafilter._storage.archive import Tree
from dafilter._storage.claim import Claim, exists_already
from dafilter._storage.reading import (
    kind_of,
    open_netcdf,
    resumable_kind,
    stored_blocks,
    stored_checkpoint,
)
from dafilter._storage.result import to_dataset, write_netcdf
from dafilter._storage.schema import VARIABLES, Block, Rows, Shapes, grow, is_thinned
from dafilter._support.errors import StorageError

if TYPE_CHECKING:
    import xarray as xr

_KINDS = {"series": "many series, whose case needs [series]", "forecast": "a forecast"}


class MemoryOutput:
    """Keeps every block."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self.shapes: Shapes = {}

    def append(self, block: Block) -> None:
        self._blocks.append(block)
        self.shapes = grow(self.shapes, block)

    def dataset(self, header: Tree) -> "xr.Dataset":
        drained = (self._blocks.pop(0) for _ in range(len(self._blocks)))
        return to_dataset(header, self.shapes, drained)

    def publish(self, header: Tree, claim: Claim) -> None:
        """As a result that nothing continues."""
        with claim.publishing() as draft:
            write_netcdf(draft, header, self.shapes, self._blocks, {})


class FileOutput(Claim):
    """One result and its journal.

    HDF5 files do not survive a kill in mid-write, so nothing is appended to the result. Blocks
    go to the journal as files that never change, and a checkpoint counts those that are safe.
    `publish` joins them, after the rows of any result that the run continues, in a draft that is
    then renamed.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        super().__init__(path)
        self.shapes: Shapes = {}
        self.segments = 0
        self.inherited: Shapes = {}  # the rows that are in the result already
        # Pairs of a segment and a row: from that segment on, the rows from that one are redone.
        self.rewinds: list[list[int]] = []
        self.last: Tree | None = None  # the newest checkpoint
        self._manifest = self.journal / journal.MANIFESTS["run"]

    def begin(self, *, overwrite: bool, resume: bool) -> None:
        """Start afresh, or with `resume` load whatever there is to continue."""
        journal.require_free_for("run", self.journal)
        self.may_overwrite = overwrite
        if resume and self.load():
            self.protect_additions()
            return
        if not overwrite and self.path.exists():
            can_resume = self.has_journal or resumable_kind(self.path) == "run"
            raise exists_already(self.path, can_resume)
        if not overwrite and self.has_journal:
            raise exists_already(self.journal, can_resume=True)
        journal.discard(self.journal, self.path.name, keeps_passes=resume or not overwrite)

    def load(self) -> bool:
        """Take up the newest checkpoint, from the journal or else the result, if there is one."""
        if self._manifest.exists():
            self.last = archive.load(self._manifest, self._manifest)
            self.segments = self.last["segments"]
            self.inherited = self.last["inherited"]
        elif self.path.exists():
            kind = kind_of(self.path)
            if kind:
                raise StorageError(
                    f"{self.path} holds {_KINDS.get(kind, f'one {kind}')}, not a run. Choose "
                    "another file."
                )
            self.last = stored_checkpoint(self.path)
            self.segments = 0
            self.inherited = self.last["shapes"]
        if self.last is not None:
            self.shapes = self.last["shapes"]
            self.rewinds = self.last.get("rewinds", [])
        return self.last is not None

    def append(self, block: Block) -> None:
        self.save_in_journal({"rows": block}, self._segment(self.segments), durable=False)
        self.shapes = grow(self.shapes, block)
        self.segments += 1

    def rewind(self, rows: int, thinning: int) -> None:
        """The next blocks follow the first so many rows. No checkpoint may come until they catch up.

        They may end with fewer rows than there were, if observations have been withdrawn.
        """
        self.rewinds = [*self.rewinds, [self.segments, rows]]
        thinned = -(-rows // max(thinning, 1))
        self.shapes = {
            name: [min(length, thinned if is_thinned(name) else rows), *widths]
            for name, (length, *widths) in self.shapes.items()
        }
        # A filter may report some diagnostic only in cycles that are now redone.
        blank = {name for name in self.shapes if name not in VARIABLES or name == "censored"}
        for block in self.blocks() if blank else ():
            blank -= {
                name for name in blank & block.keys() if not np.isnan(block[name].values).all()
            }
        self.shapes = {name: shape for name, shape in self.shapes.items() if name not in blank}

    def checkpoint(self, header: Tree, state: Tree) -> None:
        """Make every block so far safe, with the `state` that follows them."""
        already_safe = self.last.get("segments", 0) if self.last else 0
        for number in range(already_safe, self.segments):
            archive.make_durable(self._segment(number))
        checkpoint: Tree = {
            "header": header,
            "state": state,
            "shapes": self.shapes,
            "segments": self.segments,
            "inherited": self.inherited,
            "rewinds": self.rewinds,
        }
        self.save_in_journal(checkpoint, self._manifest)
        self.last = checkpoint

    def blocks(self) -> Iterator[Block]:
        for whole in self._all_blocks():
            block = {
                name: Rows(first, values[: max(self.shapes[name][0] - first, 0)])
                for name, (first, values) in whole.items()
                if name in self.shapes
            }
            if (
                "sensor_index" in self.shapes
                and "sensor_index" not in block
                and "observation" in block
            ):
                first, values = block["observation"]  # from before the network began to change
                block["sensor_index"] = Rows(first, np.indices(values.shape, np.int32)[1])
            yield block

    def publish(self, header: Tree) -> None:
        """Turn the journal into the result."""
        assert self.last is not None
        checkpoint = {key: self.last[key] for key in ("header", "state", "shapes")}
        with self.publishing() as draft:
            write_netcdf(draft, header, self.shapes, self.blocks(), checkpoint)

    def publish_unfinished(self, status: str) -> None:
        """Turn the journal into the result, as far as the newest checkpoint."""
        self.load()
        assert self.last is not None
        self.publish(with_status(self.last["header"], status))

    @property
    def has_journal(self) -> bool:
        return self._manifest.exists()

    @property
    def continues_result(self) -> bool:
        return bool(self.inherited)

    @property
    def would_replace_another_run(self) -> bool:
        return self.path.exists() and not self.inherited

    def _all_blocks(self) -> Iterator[Block]:
        if self.inherited and self.last is not None:
            for block in stored_blocks(self.path, self.inherited, self.last["header"]):
                yield self._still_valid(block, -1)
        for number in range(self.segments):
            stored = archive.load(self._segment(number), self._segment(number))["rows"]
            yield self._still_valid({name: Rows(*rows) for name, rows in stored.items()}, number)

    def _still_valid(self, block: Block, segment: int) -> Block:
        """Without the rows that were redone. Of thinned ones, more are kept, and overwritten."""
        cuts = [rows for first, rows in self.rewinds if first > segment]
        if not cuts:
            return block
        return {
            name: Rows(first, x[: max(min(cuts) - first, 0)]) for name, (first, x) in block.items()
        }

    def _segment(self, number: int) -> Path:
        return self.journal / f"rows-{number:06d}.npz"


def with_status(header: Tree, status: str) -> Tree:
    return header | {"attributes": header["attributes"] | {"status": status}}


def open_run(path: str | PathLike[str]) -> "xr.Dataset":
    """A result, read lazily; or into memory, the checkpointed cycles of an unfinished run.

    A run that is to replace an existing result is opened as `<result>.partial`.

    Args:
        path: the netCDF file that any command wrote, or was writing.

    Returns:
        The result as a Dataset. Close it, or use it in a `with` statement.
    """
    name = str(Path(path))
    output = FileOutput(name.removesuffix(".partial"))
    unfinished = journal.unfinished_work(output.journal)
    if "calibration" in unfinished and not output.path.exists():
        raise StorageError(
            f"The calibration {output.path} is unfinished. Repeat its command with --resume."
        )
    # A user's file of the checkpoint's name must not hide a result.
    if "run" in unfinished or (output.has_journal and not output.path.exists()):
        output.load()
    if output.last is not None and (
        name.endswith(".partial") or not output.would_replace_another_run
    ):
        return to_dataset(
            with_status(output.last["header"], "unfinished"), output.shapes, output.blocks()
        )
    return open_netcdf(output.path)
