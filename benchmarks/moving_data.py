"""`dafilter analyse` on 0.8 GB of restart files, over copying them and rewriting their one variable.

Both sides are a process of their own, and find the files in the page cache. The first argument is a
folder in which to keep the files for another time.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

MEMBERS, LEVELS, SIDE, SENSORS = 40, 50, 320, 5000
CASE = """seed = 0
[prior]
file = "member_*.nc"
[observations]
file = "casts.csv"
value = "temp"
position = ["x", "y", "depth"]
error = { name = "gaussian", variance = 1.0 }
"""
FILTERS = {
    "LETKF, by columns": ("letkf", "{horizontal = 6}"),
    "LETKF, with a vertical taper": ("letkf", "{horizontal = 6, depth = 50}"),
    "The default, by columns": ("anchored", "{horizontal = 6}"),
    "The default, with a vertical taper": ("anchored", "{horizontal = 6, depth = 50}"),
}


def make(folder: Path) -> None:
    """Smooth random members about 0. The truth is 1 everywhere."""
    from scipy.ndimage import gaussian_filter

    if (folder / "case.toml").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    depths = np.arange(LEVELS) * 10.0
    axes = {"depth": depths, "y": np.arange(SIDE), "x": np.arange(SIDE)}
    for k in range(MEMBERS):
        temp = gaussian_filter(rng.standard_normal((LEVELS, SIDE, SIDE), np.float32), 4)
        member = xr.Dataset({"temp": (("depth", "y", "x"), temp / temp.std())}, axes)
        member.to_netcdf(folder / f"member_{k}.nc")
    places = rng.uniform(0, [SIDE - 1, SIDE - 1, depths[-1]], (SENSORS, 3))
    table = pd.DataFrame(places, columns=["x", "y", "depth"])
    table.assign(temp=1 + rng.normal(size=SENSORS)).to_csv(folder / "casts.csv", index=False)
    (folder / "case.toml").write_text(CASE)


def copy_and_rewrite(folder: Path) -> float:
    """The least that any analysis must do."""
    started = time.perf_counter()
    (folder / "out").mkdir()
    for path in folder.glob("member_*.nc"):
        with netCDF4.Dataset(shutil.copyfile(path, folder / "out" / path.name), "r+") as file:
            file["temp"][:] = file["temp"][:] + 1
    seconds = time.perf_counter() - started
    shutil.rmtree(folder / "out")
    return seconds


def analyse(folder: Path, name: str, localisation: str) -> tuple[float, str]:
    """The seconds, and the half-widths if they were learned."""
    command = [sys.executable, "-m", "dafilter", "analyse", "case.toml", "-q", "-o", "out"]
    started = time.perf_counter()
    settings = ["--filter", name, "--set", f"filter.localisation={localisation}"]
    subprocess.run([*command, *settings], cwd=folder, check=True)
    seconds = time.perf_counter() - started
    with xr.open_dataset(folder / "out/analysis.nc") as record:
        assert record.analysis_residual.std() < 0.9 * record.innovation.std()
        assert record.temp_mean.mean() > 0.05
        if localisation == "auto":
            learned = record.localisation.item(), record.vertical_localisation.item()
            localisation = "{{horizontal = {:.3g}, depth = {:.3g}}}".format(*learned)
    shutil.rmtree(folder / "out")
    return seconds, localisation


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(*sys.argv[1:2] or [temporary])
        make(folder)
        print("| Filter | Seconds | Over copying and rewriting | Over the LETKF |")
        letkf = {}
        for label, (name, localisation) in FILTERS.items():
            pairs = [
                (analyse(folder, name, localisation)[0], copy_and_rewrite(folder)) for _ in "12"
            ]
            own, floor = map(min, zip(*pairs, strict=True))
            over = own / letkf.setdefault(localisation, own)
            print(f"| {label} | {own:.1f} | {own / floor:.1f} | {over:.1f} |", flush=True)
        # The cost grows with the half-widths, so the LETKF is timed with those that were learned too.
        own, learned = analyse(folder, "anchored", "auto")
        alike = analyse(folder, "letkf", learned)[0]
        print(
            f"| The default, learning {learned} | {own:.1f} | {own / floor:.1f} | {own / alike:.1f} |"
        )
