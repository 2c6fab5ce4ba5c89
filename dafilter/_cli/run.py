"""`dafilter run`"""

import argparse
import time
from pathlib import Path

from dafilter._casefile import source
from dafilter._casefile.case import prepare
from dafilter._cli.summary import summarise
from dafilter._storage.output import FileOutput
from dafilter._storage.result import open_netcdf


def execute(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    path = source.locate(arguments.case)
    settings = {"filter": arguments.filter} if arguments.filter else {}
    settings |= source.parse_settings(arguments.set)
    output = FileOutput(arguments.out or f"{path.stem}.nc", overwrite=arguments.overwrite)
    prepare(path, settings, progress=not arguments.quiet).to_file(output)
    with open_netcdf(output.path) as result:
        if not arguments.quiet:
            print(summarise(result))
            print(f"Wrote {output.path} in {time.perf_counter() - started:.1f} s")
        if arguments.plot:
            from dafilter.plots import overview

            overview(result).savefig(Path(arguments.plot), dpi=130)
