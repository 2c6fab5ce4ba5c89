"""`dafilter analyse`"""

import argparse
import time
from pathlib import Path

from dafilter._casefile import source
from dafilter._casefile.analysis import analyse_case
from dafilter._cli.summary import print_figures
from dafilter._offline.record import NAME
from dafilter._storage.output import open_run
from dafilter.diagnostics._analysed import analysis_verdicts, key_figures


def execute(arguments: argparse.Namespace) -> None:
    started, path = time.perf_counter(), source.locate(arguments.case)
    settings = {"filter": arguments.filter} if arguments.filter else {}
    out = Path(arguments.out)
    analyse_case(
        path,
        settings | source.parse_settings(arguments.set),
        out,
        arguments.overwrite,
        arguments.workers,
        arguments.scheduler,
    )
    if not arguments.quiet:
        with open_run(out / NAME) as record:
            print(f"{record.attrs['title']}: {record.attrs['members']} members")
            print_figures(key_figures(record))
            for verdict in analysis_verdicts(record):
                print(f"{verdict.finding}. {verdict.remedy}")
        print(f"Wrote {out} in {time.perf_counter() - started:.1f} s")
