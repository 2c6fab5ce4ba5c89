"""`dafilter new`"""

import argparse
from importlib import resources
from pathlib import Path

from dafilter._support.errors import InputError

_FILES = ("my_model.py", "case.toml", "observations.csv")


def execute(arguments: argparse.Namespace) -> None:
    folder = Path(arguments.folder)
    for name in _FILES:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    starter = resources.files("dafilter.cases._starter")
    for name in _FILES:
        (folder / name).write_bytes((starter / name).read_bytes())
    print(f"Wrote {', '.join(_FILES)} in {folder}. Next:")
    print(
        f"  cd {folder}\n  dafilter check my_model.py:MyModel\n  dafilter run case.toml --plot run.png"
    )
