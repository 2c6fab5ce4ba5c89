"""A sweep's result, and the journal of its finished runs."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dafilter._storage import journal
from dafilter._storage.claim import Claim, exists_already
from dafilter._storage.result import write_dataset
from dafilter._storage.schema import FORMAT, require_known_format
from dafilter._support.errors import StorageError

if TYPE_CHECKING:
    import xarray as xr

# The scores by which settings can be ranked. By default it is the first that a sweep has.
CRITERIA = {
    "lead_crps": "forecast CRPS",
    "rmse": "RMSE",
    "withheld_rmse": "withheld RMSE",
    "log_evidence": "evidence",
    "lead_wis": "forecast WIS",
    "lead_rmse": "forecast RMSE",
}


def criterion_of(sweep: "xr.Dataset") -> str:
    present = [name for name in CRITERIA if name in sweep]
    return next(
        (name for name in present if CRITERIA[name] == sweep.attrs.get("best_by")), present[0]
    )


class SweepOutput(Claim):
    """The journal has one line of JSON for each finished run."""

    @property
    def _lines(self) -> Path:
        return self.journal / journal.MANIFESTS["sweep"]

    def begin(self, overwrite: bool) -> dict[str, dict[str, Any]]:
        """The runs that an interrupted sweep has finished, by name."""
        if self.path.exists() and not overwrite:
            raise exists_already(self.path, can_resume=False)
        journal.require_free_for("sweep", self.journal)
        if not self._lines.exists():
            return {}
        finished = {}
        for line in self._lines.read_text().splitlines():
            with suppress(ValueError):  # a kill can cut the last line short
                entry = json.loads(line)
                require_known_format(entry["dafilter_format"], self._lines)
                finished[entry["run"]] = entry["scores"]
        return finished

    def record(self, name: str, scores: dict[str, Any]) -> None:
        self.make_journal()
        try:
            with open(self._lines, "a") as file:
                file.write(
                    "\n" + json.dumps({"dafilter_format": FORMAT, "run": name, "scores": scores})
                )
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise StorageError(
                f"Cannot write {self._lines}: {error.strerror}. Free some space."
            ) from error

    def publish(self, result: "xr.Dataset") -> None:
        with self.publishing() as draft:
            write_dataset(draft, result)
