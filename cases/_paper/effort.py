"""How much work goes into an experiment, and who does it."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

import dafilter as da


@dataclass(frozen=True)
class Effort:
    quick: bool = False
    workers: int = 1
    scheduler: str | None = None

    def sweep(self, case: str, filters: Any, vary: Any, settings: dict[str, Any]) -> xr.Dataset:
        where: dict[str, Any] = {"workers": self.workers, "scheduler": self.scheduler}
        seeds = 2 if self.quick else 10
        return da.sweep(case, filters, vary, seeds=seeds, settings=settings, progress=True, **where)
