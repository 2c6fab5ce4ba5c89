"""An earlier release, to be measured beside this checkout. It needs the git history."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_BESIDE = "cases", "models", "observations"


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder that holds the release's package, laid out as installed. Put it on PYTHONPATH."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(
            ["git", "archive", commit, "dafilter", *_BESIDE], cwd=ROOT
        )
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for package in _BESIDE:
            (folder / package).rename(folder / "dafilter" / package)
        yield folder
