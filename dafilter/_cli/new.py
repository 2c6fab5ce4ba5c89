"""`dafilter new`"""

import argparse
import os
from importlib import resources
from pathlib import Path

from dafilter._support.errors import InputError

_NEXT = {
    "run": ("dafilter run case.toml -o run.nc --plot run.png", "dafilter report run.nc"),
    "calibrate": ("dafilter calibrate case.toml -o posterior.nc", "dafilter report posterior.nc"),
    "analyse": ("dafilter analyse case.toml -o day1", "dafilter report day1", "sh cycle.sh"),
}


def execute(arguments: argparse.Namespace) -> None:
    folder, kind = Path(arguments.folder), arguments.kind
    starter = resources.files(f"dafilter.cases._starter.{kind}")
    files = sorted(file.name for file in starter.iterdir() if not file.name.startswith("_"))
    names = [*files, "forecast"] if kind == "analyse" else files
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in files:
        (folder / name).write_bytes((starter / name).read_bytes())
    if kind == "analyse":
        from dafilter.cases._starter.analyse import toy_model

        toy_model.start(folder / "forecast")
    print(f"Wrote {', '.join(names)} in {folder}. Next:")
    print(
        "",
        f"  cd {folder}",
        "  dafilter check case.toml",
        *(f"  {x}" for x in _NEXT[kind]),
        sep="\n",
    )
