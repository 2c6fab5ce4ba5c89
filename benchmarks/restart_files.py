"""`dafilter analyse` on float32 restart files, by workers that may use 1 GB each.

It needs 35 GB of disk. The first argument is a folder in which to keep the files for another time.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import psutil
import xarray as xr

LEVELS, COLUMNS_PER_SENSOR = 50, 20
COMMAND = sys.executable, "-m", "dafilter", "analyse", "case.toml", "-q"
CASE = """seed = 0
[prior]
file = "member_*.nc"
[observations]
file = "casts.csv"
value = "temp"
position = ["x", "y", "depth"]
error = { name = "gaussian", variance = 1.0 }
[filter]
name = "letkf"
localisation = { horizontal = 10 }
inflation = 1.02
"""


def make(folder: Path, side: int, members: int) -> None:
    """Each column is a profile times a normal number, plus noise. The truth is 1 everywhere."""
    if (folder / "case.toml").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    rng, depths = np.random.default_rng(0), np.arange(LEVELS) * 10.0
    axes = {"depth": depths, "y": np.arange(side), "x": np.arange(side)}
    for k in range(members):
        temp = rng.random((LEVELS, side, side), np.float32) + np.float32(rng.normal() - 0.5)
        xr.Dataset({"temp": (("depth", "y", "x"), temp)}, axes).to_netcdf(folder / f"member_{k}.nc")
    places = rng.uniform(0, [side - 1, side - 1, depths[-1]], (side**2 // COLUMNS_PER_SENSOR, 3))
    table = pd.DataFrame(places, columns=["x", "y", "depth"])
    table.assign(temp=1 + rng.normal(size=len(table))).to_csv(folder / "casts.csv", index=False)
    (folder / "case.toml").write_text(CASE)


def forget(folder: Path) -> None:
    """Every run starts from the disk. Otherwise a later one finds the files in the page cache."""
    os.sync()
    for path in folder.glob("*.nc") if hasattr(os, "posix_fadvise") else ():
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(folder: Path, workers: int) -> float:
    forget(folder)
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "DAFILTER_THREADS"), "1")
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit="1GB", host="127.0.0.1",
            dashboard_address=None, silence_logs=logging.ERROR, env=threads,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):  # fmt: skip
        own = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
        command = [*COMMAND, "-o", "out"]
        started, peaks = time.perf_counter(), np.zeros(1 + workers)
        with psutil.Popen([*command, "--scheduler", cluster.scheduler_address], cwd=folder) as main:
            while main.poll() is None:
                peaks = np.maximum(peaks, [process.memory_info().rss for process in (main, *own)])
                busy = sum(main.cpu_times()[:2])
                time.sleep(0.1)
        seconds = time.perf_counter() - started
    assert not main.returncode
    with xr.open_dataset(folder / "out/member_7.nc") as member:
        assert abs(member.temp[3].mean() - 1) < 0.3
    shutil.rmtree(folder / "out")
    sizes = [path.stat().st_size / 1e9 for path in folder.glob("*.nc")]
    memory = f"{peaks[0] / 1e6:.0f} | {peaks[1:].max() / 1e6:.0f}"
    print(
        f"| {sum(sizes):.1f} GB | {len(sizes)} | {workers} | {seconds:.0f} | {busy:.1f} | {memory} |"
    )
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(*sys.argv[1:] or [temporary])
        small, large, many = root / "small", root / "large", root / "many"
        make(small, 316, 40)
        make(large, 1000, 40)
        make(many, 632, 100)
        subprocess.run([*COMMAND, "-o", f"{temporary}/o"], check=True, cwd=small)  # to compile
        print(
            "| Ensemble | N | Workers | Seconds | The command's own | MB, the command | MB, a worker |"
        )
        tenth, two, one = measure(small, 2), measure(large, 2), measure(large, 1)
        measure(many, 1)
        print(f"Ten times the state takes {two / tenth:.1f} times as long.")
        print(f"Two workers are {one / two:.2f} times as fast as one.")
