"""An analysis of files and a set of series, on a Dask cluster that loses a worker in mid-run.

The scheduler and two workers are on three hosts, which are network namespaces of this machine. So it
needs Linux, root and iproute2. One worker's cable is pulled, but it lives on and still sees the disk.
The first argument is as for moving_data.py.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import moving_data
import numpy as np
import pandas as pd
import xarray as xr

HOSTS = [f"dafilter-{os.getpid()}-{k}" for k in range(3)]  # the first has the scheduler
ADDRESS = "tcp://10.77.0.1:8786"
DAFILTER = sys.executable, "-m", "dafilter"
DASK = sys.executable, "-m", "dask"
SERIES = """seed = 0
[series]
by = "place"
[model]
name = "linear"
matrix = [[1.0]]
noise = 1.0
[observations]
file = "levels.csv"
columns = ["level"]
error = { name = "gaussian", variance = 1.0 }
[prior]
mean = [0.0]
variance = 1.0
members = 20
"""


def on(host: str, *command: str) -> list[str]:
    return ["ip", "netns", "exec", host, *command]


def ip(host: str, words: str) -> None:
    subprocess.run(["ip", "-n", host, *words.split()], check=True)


@contextlib.contextmanager
def cluster() -> Iterator[None]:
    """The namespaces are joined to each other, and to nothing else."""
    with contextlib.ExitStack() as stack:
        for host in HOSTS:
            subprocess.run(["ip", "netns", "add", host], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", host])
            ip(host, "link set lo up")
        ip(HOSTS[0], "link add switch type bridge")
        ip(HOSTS[0], "address add 10.77.0.1/24 dev switch")
        ip(HOSTS[0], "link set switch up")
        commands = [on(HOSTS[0], *DASK, "scheduler", "--host", "10.77.0.1", "--no-dashboard")]
        for k, host in enumerate(HOSTS[1:], 2):
            ip(HOSTS[0], f"link add cable{k} type veth peer name eth netns {host}")
            ip(HOSTS[0], f"link set cable{k} master switch up")
            ip(host, f"address add 10.77.0.{k}/24 dev eth")
            ip(host, "link set eth up")
            flags = "--nthreads", "1", "--no-dashboard", "--no-nanny", "--host", f"10.77.0.{k}"
            commands.append(on(host, *DASK, "worker", ADDRESS, *flags))
        for command in commands:
            environment = os.environ | {"DAFILTER_THREADS": "1"}
            process = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
        wait = f"import distributed; distributed.Client({ADDRESS!r}).wait_for_workers(2, 60)"
        subprocess.run(on(HOSTS[0], sys.executable, "-c", wait), check=True)
        yield


def seconds_on_cluster(command: list[str], folder: Path, is_due: Callable[[], bool]) -> float:
    """The second worker is cut off once that `is_due`."""
    with cluster():
        started = time.perf_counter()
        with subprocess.Popen(on(HOSTS[0], *command, "--scheduler", ADDRESS), cwd=folder) as main:
            while main.poll() is None and not is_due():
                time.sleep(0.02)
            ip(HOSTS[0], "link set cable3 down")
        assert not main.returncode
        return time.perf_counter() - started


def compare(
    label: str, command: list[str], folder: Path, output: str, halfway: tuple[str, int]
) -> None:
    """`halfway` is a pattern in the folder, and the number of its matches at which to cut."""
    names = [f"{route}-{output}" for route in ("alone", "whole", "cut")]
    subprocess.run([*command, "-o", names[0]], cwd=folder, check=True)
    whole = seconds_on_cluster([*command, "-o", names[1]], folder, lambda: False)
    pattern, count = halfway
    seen = []

    def is_due() -> bool:
        seen.append(len(list(folder.glob(pattern))))
        return seen[-1] >= count

    cut = seconds_on_cluster([*command, "-o", names[2]], folder, is_due)
    assert seen[-1] >= count, "The run ended before the cut."
    first, *others = (folder / name for name in names)
    for path in sorted(first.glob("*.nc")) or [first]:
        for other in others:
            with (
                xr.open_dataset(path) as one,
                xr.open_dataset(other / path.relative_to(first)) as two,
            ):
                xr.testing.assert_identical(one, two)
    print(f"| {label} | {whole:.0f} | {cut:.0f} | the same |", flush=True)
    for name in names:
        shutil.rmtree(folder / name, ignore_errors=True)


def make_series(folder: Path, count: int) -> None:
    levels = np.random.default_rng(0).normal(size=(count, 200)).cumsum(axis=1)
    places, times = np.indices(levels.shape).reshape(2, -1)
    table = pd.DataFrame({"place": places, "time": times, "level": levels.ravel()})
    table.to_csv(folder / "levels.csv", index=False)
    (folder / "series.toml").write_text(SERIES)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print("| Work | Seconds | With a worker cut off | Bits, against a run without workers |")
        make_series(Path(temporary), 60)
        command = [*DAFILTER, "run", "series.toml", "-q"]
        compare("60 series", command, Path(temporary), "run.nc", ("cut-run.nc.series/*.nc", 20))
        files = Path(*sys.argv[1:2] or [temporary])
        moving_data.make(files)
        command = [
            *DAFILTER,
            "analyse",
            "case.toml",
            "-q",
            "--set",
            "filter.localisation={horizontal = 6}",
        ]
        compare(
            "0.8 GB of files", command, files, "out", ("cut-out.partial/.scratch/*/*/tile_*", 15)
        )
