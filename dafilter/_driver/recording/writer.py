"""Pass the collectors' rows to the output, and make checkpoints."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from dafilter._driver.loop import Outcome
from dafilter._driver.recording.collector import Collector
from dafilter._driver.recording.recorder import Recorder
from dafilter._driver.restart.rewind import Rewind
from dafilter._driver.schedule import Window
from dafilter._driver.stretch import LONGEST, Room, Stretch
from dafilter._storage.archive import Tree
from dafilter._storage.output import FileOutput, MemoryOutput
from dafilter._storage.schema import Block
from dafilter._support.errors import StorageError

_CHECKPOINT_SECONDS = 30.0
_WORK_FOR_EACH_CHECKPOINT = 25  # times what it took, however large the state


class Writer:
    """Records each cycle with every collector."""

    def __init__(self, collectors: Sequence[Collector], output: MemoryOutput | FileOutput) -> None:
        self.collectors = collectors
        self.output = output
        self._has_rows = False
        self._unwritten: Block | None = None

    def prepare(self, window: Window) -> None:
        for collector in self.collectors:
            collector.prepare(window)

    def record(self, outcome: Outcome) -> None:
        is_full = False
        for collector in self.collectors:
            collector.add(outcome)
            is_full |= collector.is_full()
        self._has_rows = True
        self._recorded(outcome)
        self._reached(outcome.window.time)
        if is_full:
            self._make_room()

    def room_for_stretch(self, recorder: Recorder) -> Room:
        return Room(recorder.capacity - recorder.rows, time.monotonic() + LONGEST)

    def record_stretch(self, recorder: Recorder, stretch: Stretch) -> None:
        """For a run in which the `recorder` is the only collector."""
        recorder.add_stretch(stretch)
        self._has_rows = True
        self._reached(stretch.batches[-1].time)
        if recorder.is_full():
            self._make_room()

    def _make_room(self) -> None:
        self.flush()

    def _recorded(self, outcome: Outcome) -> None:
        """Called once every collector has the cycle."""

    def _reached(self, model_time: float) -> None:
        """Called once all is recorded up to this time."""

    def flush(self) -> None:
        if self._unwritten is None and self._has_rows:
            blocks = [collector.take() for collector in self.collectors]
            self._unwritten = {name: rows for block in blocks for name, rows in block.items()}
            self._has_rows = False
        if self._unwritten is not None:  # kept until it is written, in case the disk is full
            self.output.append(self._unwritten)
            self._unwritten = None

    def finish(self) -> None:
        self.flush()


class MemoryWriter(Writer):
    """Takes only the rows of a collector that is full, so that the recorder's can stay in one block."""

    def _make_room(self) -> None:
        for collector in self.collectors:
            if collector.is_full():
                self.output.append(collector.take())


class CheckpointingWriter(Writer):
    """Also makes the rows safe now and then, with all that is needed to go on from them.

    Args:
        snapshot: the filter's present state. It is called after every cycle.
        fingerprints: the description of the problem, and checksums of its forcing up to a time.
        rewind: keeps earlier states.
        seconds: between checkpoints; None lets them grow rarer if they are slow.
        not_before: a resumed run that has gone back must catch up with this time before it replaces
            the stored checkpoint.
    """

    output: FileOutput

    def __init__(
        self,
        collectors: Sequence[Collector],
        output: FileOutput,
        header: Tree,
        snapshot: Callable[[], Tree],
        fingerprints: Callable[[float], Tree],
        rewind: Rewind,
        seconds: float | None,
        not_before: float,
    ) -> None:
        super().__init__(collectors, output)
        self._header = header
        self._snapshot = snapshot
        self._fingerprints = fingerprints
        self._rewind = rewind
        self._seconds = seconds
        self._not_before = not_before
        self._state: Tree | None = None  # after the last recorded cycle, until it is checkpointed
        rewind.begin(self._whole_state)
        self._deadline = self._next_deadline(last_took=0.0)

    def _recorded(self, outcome: Outcome) -> None:
        self._rewind.note(outcome, self._whole_state)

    def room_for_stretch(self, recorder: Recorder) -> Room:
        cycles, deadline = super().room_for_stretch(recorder)
        return Room(cycles, min(deadline, self._deadline))

    def _reached(self, model_time: float) -> None:
        if model_time < self._not_before:
            return
        self._state = self._snapshot()
        now = time.monotonic()
        if now > self._deadline:
            self.checkpoint()
            self._deadline = self._next_deadline(last_took=time.monotonic() - now)

    def _next_deadline(self, last_took: float) -> float:
        wait = self._seconds
        if wait is None:
            wait = max(_CHECKPOINT_SECONDS, _WORK_FOR_EACH_CHECKPOINT * last_took)
        return time.monotonic() + wait

    def _whole_state(self, state: Tree | None = None) -> Tree:
        """The filter's state, by default its present one, with each collector's entries."""
        whole = dict(state or self._snapshot())
        for collector in self.collectors:
            whole |= collector.state()
        return whole

    def checkpoint(self) -> None:
        if self._state is None:
            return
        self.flush()
        state = self._whole_state(self._state) | self._rewind.state()
        state["fingerprints"] = self._fingerprints(state["time"])
        self.output.checkpoint(self._header, state)
        self._state = None

    def finish(self) -> None:
        self.checkpoint()

    def salvage(self, error: BaseException) -> None:
        """Keep the finished cycles of a run that stopped, and say where they are."""
        output = self.output
        with suppress(StorageError):
            self.checkpoint()
        if output.last is None:
            return
        count = output.last["state"]["count"]
        place = output.journal if output.has_journal else output.path
        if output.has_journal and not output.would_replace_another_run:
            with suppress(StorageError):
                output.publish_unfinished(f"stopped: {str(error) or type(error).__name__}")
                place = output.path
        error.add_note(f"{count} finished cycle(s) are in {place}; --resume continues from there.")
