"""`dafilter run`"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

from numba.core import event

from dafilter._casefile import source
from dafilter._casefile.case import run_case
from dafilter._support.errors import DafilterWarning, InputError
from dafilter.diagnostics import divergence_time
from dafilter.diagnostics._series import show
from dafilter.diagnostics._summary import headline, key_figures
from dafilter.diagnostics._verdicts import gross_misfits


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. Code that comes from the cache raises no event."""

    said = False

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        # A user's tendency is compiled in every run, and takes only a moment.
        is_ours = function.__module__.startswith("dafilter.") and "runge" not in function.__module__
        if is_ours and not self.said:
            self.said = True
            print("Compiling what this case needs. Later runs skip this.", flush=True)

    def on_end(self, happening: Any) -> None:
        pass


def _require_picture(path: Path) -> None:
    """Said before the run, not after it."""
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot draw to {path}. End its name in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def execute(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    path = source.locate(arguments.case)
    if arguments.plot:
        _require_picture(Path(arguments.plot))
    settings = {"filter": arguments.filter} if arguments.filter else {}
    settings |= source.parse_settings(arguments.set)
    out, notice = arguments.out or f"{path.stem}.nc", _CompileNotice()
    notice.said = arguments.quiet
    names = "overwrite", "resume", "checkpoint_seconds", "workers", "scheduler"
    how = {name: getattr(arguments, name) for name in names}
    with event.install_listener("numba:compile", notice):
        result = run_case(path, settings, out=out, progress=not arguments.quiet, **how)
    with result:
        if not arguments.quiet:
            print(headline(result))
            for label, value in key_figures(result).items():
                print(f"  {label:<20}{value}")
            print(f"Wrote {out} in {time.perf_counter() - started:.1f} s")
        if (lost := divergence_time(result)) is not None:
            advice = f"The filter lost track at time {show(lost)}. See 'dafilter report {out}'."
            warnings.warn(advice, DafilterWarning, stacklevel=1)
        else:
            for misfit in gross_misfits(result):
                warnings.warn(f"{misfit.finding}. {misfit.remedy}", DafilterWarning, stacklevel=1)
        if arguments.plot:
            from dafilter.plots import overview

            overview(result).savefig(arguments.plot, dpi=130)
