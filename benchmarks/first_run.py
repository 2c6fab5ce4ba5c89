"""A first run, with nothing compiled, against that of the release cfaf48d."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from releases import ROOT, checked_out

RELEASE = "cfaf48d"
RUNS = "lorenz63", "lorenz96 --filter anchored"


def seconds(source: Path, arguments: str, compiler: str = "quick") -> float:
    """In its own root, a checkout hides the installed package. Python's own bytecode is kept."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dafilter", "run", *arguments.split(), "-q"]
        settings = {"NUMBA_CACHE_DIR": folder, "DAFILTER_COMPILER": compiler}
        started = time.perf_counter()
        subprocess.run(
            [*command, "-o", f"{folder}/run.nc"], cwd=source, check=True,
            env=os.environ | settings | {"PYTHONDONTWRITEBYTECODE": ""},
        )  # fmt: skip
        return time.perf_counter() - started


if __name__ == "__main__":
    with checked_out(RELEASE) as old:
        print(f"| Run | Seconds | Over {RELEASE}'s | With Numba's own compiler |")
        for arguments in RUNS:
            pairs = [(seconds(ROOT, arguments), seconds(old, arguments)) for _ in range(2)]
            own, theirs = map(min, zip(*pairs, strict=True))
            plain = seconds(ROOT, arguments, "numba")
            print(f"| {arguments} | {own:.1f} | {own / theirs:.2f} | {plain:.0f} |", flush=True)
