"""`dafilter calibrate`"""

import argparse
import time
from pathlib import Path

from dafilter._casefile import source
from dafilter._casefile.calibration import calibrate_case
from dafilter._cli.summary import print_figures
from dafilter._storage.reading import kind_of
from dafilter.calibration import RunsPending
from dafilter.diagnostics._calibrated import key_figures, tables_of

_WAITING = 75  # the exit status that batch systems know as "try again later"


def execute(arguments: argparse.Namespace) -> int:
    started, path = time.perf_counter(), source.locate(arguments.case)
    settings = {} if arguments.runs is None else {"calibration.runs": arguments.runs}
    settings |= source.parse_settings(arguments.set)
    out = arguments.out or f"{path.stem}.nc"
    if arguments.out is None and Path(out).exists() and kind_of(Path(out)) != "calibration":
        out = f"{path.stem}-calibration.nc"  # the case has been run, too
    how = {
        name: getattr(arguments, name) for name in ("overwrite", "resume", "workers", "scheduler")
    }
    try:
        result = calibrate_case(path, settings, out=out, progress=not arguments.quiet, **how)
    except RunsPending as pending:
        print(pending)
        return _WAITING
    with result:
        if not arguments.quiet:
            print(result.attrs["title"])
            print_figures(key_figures(result))
            for table in filter(len, tables_of(result).values()):
                print(table.to_string(float_format="{:.4g}".format))
            print(f"Wrote {out} in {time.perf_counter() - started:.1f} s")
    return 0
