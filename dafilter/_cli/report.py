"""`dafilter report`"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from dafilter._cli.report_page import page
from dafilter._storage.archive import replacing
from dafilter._storage.output import open_run
from dafilter._support.errors import InputError


def execute(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out)
    if out.suffix.lower() not in (".html", ".htm"):  # a slip here must not replace a result
        raise InputError(f"The report is a web page. End its name in .html, unlike {out}.")
    with ExitStack() as stack:
        text = page(
            {name: stack.enter_context(open_run(_file_of(name))) for name in arguments.files}
        )
    with replacing(out) as draft:
        draft.write_text(text, encoding="utf-8")
    print(f"Wrote {out}")


def _file_of(name: str) -> Path:
    """The folder of an analysis stands for its record."""
    return record if (record := Path(name, "analysis.nc")).is_file() else Path(name)
