"""`dafilter export`"""

import argparse
from pathlib import Path

from dafilter._report.export import export


def execute(arguments: argparse.Namespace) -> None:
    out = arguments.out or f"{Path(arguments.file).stem}-table.csv"
    names = [name.strip() for listed in arguments.variables for name in listed.split(",")]
    export(arguments.file, out, variables=names, overwrite=arguments.overwrite)
    print(f"Wrote {out}")
