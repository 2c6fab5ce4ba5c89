"""The figures of docs/accuracy.md: the bundled cases `ostia` and `quasi-geostrophic`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import dafilter as da
from dafilter._cli.main import main


def ostia(month: int, *settings: str) -> tuple[float, float]:
    """The RMSE at the withheld points, before the analysis and after."""
    settings += tuple(f"observations.{k}.select.month={month}" for k in (0, 1))
    with tempfile.TemporaryDirectory() as folder:
        main(["analyse", "ostia", "-q", "-o", f"{folder}/out", *(f"--set={x}" for x in settings)])
        record = xr.load_dataset(Path(folder, "out/analysis.nc"))
    held = record.isel(obs=record.observation_flag == 4)
    return tuple(np.sqrt((held[k] ** 2).mean().item()) for k in ("innovation", "analysis_residual"))


def gyre(table: dict, seed: int) -> float:
    try:
        run = da.run_case("quasi-geostrophic", {"seed": seed, "filter": table})
    except da.DivergenceError:
        return np.inf
    return run.rmse_analysis[run.attrs["burn_in"] :].mean().item()


if __name__ == "__main__":
    if sys.argv[1:] != ["gyre"]:
        for settings in (), ("filter=etkf",), ("filter=letkf", "filter.localisation=3000"):
            scores = np.mean([ostia(month, *settings) for month in range(1, 19)], axis=0)
            print("ostia", settings or "default", scores.round(3), flush=True)
    if sys.argv[1:] != ["ostia"]:
        for table in {}, {"name": "letkf", "localisation": 18.2, "inflation": 1.04, "rotate": True}:
            print("gyre", table or "default", np.round([gyre(table, seed) for seed in range(3)], 3))
