"""`dafilter calibrate`"""

import argparse
import time
import warnings
from pathlib import Path

from dafilter._casefile import source
from dafilter._casefile.calibration import calibrate_case
from dafilter._storage.reading import kind_of
from dafilter._support.errors import DafilterWarning
from dafilter.diagnostics import verdicts
from dafilter.diagnostics._calibrated import key_figures, parameter_table


def execute(arguments: argparse.Namespace) -> None:
    started, path = time.perf_counter(), source.locate(arguments.case)
    settings = {} if arguments.runs is None else {"calibration.runs": arguments.runs}
    settings |= source.parse_settings(arguments.set)
    out = arguments.out or f"{path.stem}.nc"
    if arguments.out is None and Path(out).exists() and kind_of(Path(out)) != "calibration":
        out = f"{path.stem}-calibration.nc"  # the case has been run, too
    how = {
        name: getattr(arguments, name) for name in ("overwrite", "resume", "workers", "scheduler")
    }
    with calibrate_case(path, settings, out=out, progress=not arguments.quiet, **how) as result:
        if not arguments.quiet:
            print(result.attrs["title"])
            for label, value in key_figures(result).items():
                print(f"  {label:<20}{value}")
            print(parameter_table(result).to_string(float_format="{:.4g}".format))
            print(f"Wrote {out} in {time.perf_counter() - started:.1f} s")
        for verdict in verdicts(result):
            warnings.warn(f"{verdict.finding}. {verdict.remedy}", DafilterWarning, stacklevel=1)
