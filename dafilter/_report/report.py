"""`dafilter.report`"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from html import escape
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from dafilter._storage.archive import replacing
from dafilter._storage.output import open_run
from dafilter._support.errors import InputError
from dafilter._support.ownership import is_report, require_replaceable

if TYPE_CHECKING:
    import xarray as xr

Result: TypeAlias = "xr.Dataset | str | PathLike[str]"


class Page(str):
    """HTML that a notebook shows in a frame, so that its styles stay its own."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "<dafilter report: show it in a notebook, or write it with out='report.html'>"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 42rem; border: 0; background: white"
        return f'<iframe title="dafilter report" style="{style}" srcdoc="{escape(self)}"></iframe>'


def report(*results: Result | Mapping[str, Result], out: str | PathLike[str] | None = None) -> Page:
    """Verdicts, figures and tables about some results, in one self-contained web page.

    Args:
        *results: of runs, sweeps, calibrations or analyses. Each is a Dataset, a file, or the folder
            of an analysis. A mapping gives them names. Several runs are compared, and the
            analyses of successive cycles are one experiment.
        out: also write the page to this file, whose name ends in .html. Only an earlier report is
            replaced.

    Returns:
        The page's HTML, as a string that shows itself in a notebook.

    Example:
        >>> import dafilter as da
        >>> page = da.report({"Nile": da.run_case("nile", {"filter": "etkf"})})
        >>> "Nile: no fault found" in page
        True
    """
    import xarray as xr

    from dafilter._report.page import page  # Matplotlib is slow to import

    if out is not None and Path(out).suffix.lower() not in (".html", ".htm"):  # it may be a result
        raise InputError(f"The report is a web page. End its name in .html, unlike {out}.")
    if out is not None:
        require_replaceable(Path(out), is_report, "a report")
    named: dict[str, Result] = {}
    for number, given in enumerate(results, 1):
        if isinstance(given, str | PathLike):
            named[fspath(given)] = given
        elif isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
            named |= given
        else:
            named[f"result {number}" if len(results) > 1 else "result"] = given
    if not named:
        raise InputError("There is nothing to report. Give a result, or the name of its file.")
    with ExitStack() as stack:
        opened = {}
        for name, own in named.items():
            if isinstance(own, str | PathLike):
                record = Path(own, "analysis.nc")
                own = stack.enter_context(open_run(record if record.is_file() else own))
            if not (isinstance(own, xr.Dataset) and "dafilter_format" in own.attrs):
                raise InputError(
                    f"{name} is no result of dafilter. Give what a run, a sweep or a calibration "
                    "returned, or the file that `record` named in an analysis."
                )
            opened[name] = own
        text = Page(page(opened))
    if out is not None:
        with replacing(Path(out)) as draft:
            draft.write_text(text, encoding="utf-8")
    return text
