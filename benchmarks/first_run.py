"""A first run, with nothing compiled, against that of the first release. It needs the git history."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT, RELEASE = Path(__file__).resolve().parents[1], "c61b505"


def seconds(source: Path, name: str) -> float:
    """In its own root, a checkout hides the installed package."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dafilter", "run", "lorenz63", "-q", "--filter", name]
        started = time.perf_counter()
        subprocess.run(
            [*command, "-o", f"{folder}/run.nc"], cwd=source, check=True,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
        )  # fmt: skip
        return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        print(f"| Filter | Seconds | Share of {RELEASE}'s |")
        for name in "anchored", "kakmed":
            pairs = [(seconds(ROOT, name), seconds(Path(old), name)) for _ in range(2)]
            own, theirs = map(min, zip(*pairs, strict=True))
            print(f"| {name} | {own:.1f} | {own / theirs:.2f} |", flush=True)
