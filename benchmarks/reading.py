"""How long a table takes to read, as a multiple of what `pandas.read_csv` takes."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from dafilter.observations import read_observations


def long_table(times: int, sensors: int) -> pd.DataFrame:
    stamps = pd.date_range("2001-01-01", periods=times, freq="10min").repeat(sensors)
    names = np.tile([f"station {k}" for k in range(sensors)], times)
    values = np.random.default_rng(0).normal(10, 3, len(names)).round(4)
    return pd.DataFrame({"time": stamps, "station": names, "level": values})


def wide_table(times: int, sensors: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(10, 3, (times, sensors)).round(2)
    return pd.DataFrame(values).add_prefix("s").rename_axis("time").reset_index()


def seconds(work: Callable[[], object]) -> float:
    spans = []
    for _ in range(3):
        started = time.process_time()
        work()
        spans.append(time.process_time() - started)
    return min(spans)


def measure(path: Path, keys: dict) -> tuple[float, float, float]:
    """Our seconds, pandas', and our peak memory in MB."""
    ours, theirs = (
        seconds(lambda: read_observations(path, **keys)),
        seconds(lambda: pd.read_csv(path)),
    )
    tracemalloc.start()
    read_observations(path, **keys)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return ours, theirs, peak


if __name__ == "__main__":
    print("| Table | Times | Sensors | Seconds | Times pandas | Peak MB |")
    long = {"sensor": "station", "value": "level"}
    for make, keys, sizes in (
        (long_table, long, [(2500, 100), (10_000, 100), (500_000, 2), (1_000_000, 1)]),
        (wide_table, {}, [(100, 2500), (100, 10_000)]),
    ):
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                make(*size).to_csv(path := Path(folder, "table.csv"), index=False)
                ours, theirs, peak = measure(path, keys)
            cells = make.__name__[:4], *size, f"{ours:.2f}", f"{ours / theirs:.1f}", f"{peak:.0f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
