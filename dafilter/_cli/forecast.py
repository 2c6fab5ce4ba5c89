"""`dafilter forecast`"""

import argparse

from dafilter._casefile import source
from dafilter._casefile.case import run_case
from dafilter.diagnostics._forecast_summary import forecast_lines


def execute(arguments: argparse.Namespace) -> None:
    path = source.locate(arguments.case)
    out = arguments.out or f"{path.stem}-forecast.nc"
    result = run_case(
        path,
        source.parse_settings(arguments.set),
        forecast_from=arguments.start,
        out=out,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
    )
    with result:
        if not arguments.quiet:
            print(*forecast_lines(result), f"Wrote {out}", sep="\n")
