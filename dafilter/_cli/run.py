"""`dafilter run`"""

import argparse
import shlex
import time
import warnings
from pathlib import Path

import xarray as xr

from dafilter._casefile import source
from dafilter._casefile.case import run_case
from dafilter._cli.summary import print_figures
from dafilter._numerics.numba_internals import on_compiling
from dafilter._report.pictures import OVERVIEW_DPI, require_drawable, save_picture
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.diagnostics import divergence_time
from dafilter.diagnostics._learned import learning_verdicts
from dafilter.diagnostics._series import has_many_series, show
from dafilter.diagnostics._summary import headline, key_figures
from dafilter.diagnostics._verdict import Verdict
from dafilter.diagnostics._verdicts import gross_misfits, verdicts

_MOST_VERDICTS = 3


class _CompileNotice:
    """Explains the wait, once."""

    def __init__(self, quiet: bool) -> None:
        self._is_due = not quiet

    def __call__(self, module: str) -> None:
        # A user's tendency is compiled in every run, and takes only a moment.
        if self._is_due and module.startswith("dafilter.") and "runge" not in module:
            self._is_due = False
            print("Compiling what this case needs. Later runs skip this.", flush=True)


def _not_warned_of(result: xr.Dataset) -> list[Verdict]:
    if has_many_series(result):
        return []
    warned = {"gross-misfit", *(verdict.kind for verdict in learning_verdicts(result))}
    return [verdict for verdict in verdicts(result) if verdict.kind not in warned]


def execute(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    path = source.locate(arguments.case)
    if arguments.plot:
        require_drawable(Path(arguments.plot))
    settings = {"filter": arguments.filter} if arguments.filter else {}
    settings |= source.parse_settings(arguments.set)
    if arguments.plot and "series" in source.load(path, settings):
        raise InputError("--plot draws one run. For [series], use 'dafilter report' on the result.")
    out = arguments.out or f"{path.stem}.nc"
    names = "overwrite", "resume", "checkpoint_seconds", "workers", "scheduler"
    how = {name: getattr(arguments, name) for name in names}
    with on_compiling(_CompileNotice(arguments.quiet)):
        result = run_case(path, settings, out=out, progress=not arguments.quiet, **how)
    with result:
        if not arguments.quiet:
            print(headline(result))
            print_figures(key_figures(result))
            for verdict in _not_warned_of(result)[:_MOST_VERDICTS]:
                print(f"{verdict.finding}. {verdict.remedy}")
            if "advice" in result.attrs:
                print(result.attrs["advice"])
            print(f"Wrote {out} in {time.perf_counter() - started:.1f} s")
            print(f"Next: dafilter report {shlex.quote(str(out))}")
        if has_many_series(result):  # its failures have been warned of
            return
        if (lost := divergence_time(result)) is not None:
            advice = f"The filter lost track at time {show(lost)}. See 'dafilter report {out}'."
            warnings.warn(advice, DafilterWarning, stacklevel=1)
        else:
            for misfit in gross_misfits(result):
                warnings.warn(f"{misfit.finding}. {misfit.remedy}", DafilterWarning, stacklevel=1)
        if arguments.plot:
            from dafilter.plots import overview

            require_drawable(Path(arguments.plot))  # again, as the run may have been long
            save_picture(overview(result), Path(arguments.plot), OVERVIEW_DPI)
