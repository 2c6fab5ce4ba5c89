"""`dafilter recover`"""

import argparse

from dafilter._storage.journal import passes_in, unfinished_work
from dafilter._storage.output import FileOutput
from dafilter._support.errors import StorageError


def execute(arguments: argparse.Namespace) -> None:
    with FileOutput(arguments.out.rstrip("/").removesuffix(".partial")) as output:
        if {"sweep", "calibration"} & set(unfinished_work(output.journal)):
            raise StorageError(
                f"{output.journal} is from a sweep or a calibration. Repeat that command, with "
                "--resume for a calibration: it goes on from the runs that are kept there."
            )
        if not output.has_journal and passes_in(output.journal):
            raise StorageError(
                "The run was still learning, and has no cycle yet. Add --resume to it."
            )
        if not (output.has_journal and output.load()):
            raise StorageError(f"There is no checkpoint in {output.journal}. Check the path.")
        if output.would_replace_another_run and not arguments.overwrite:
            raise StorageError(f"{output.path} is from another run. Move it, or use --overwrite.")
        output.may_overwrite = arguments.overwrite
        output.publish_unfinished("unfinished")
        print(f"Wrote {output.shapes['time'][0]} cycle(s) to {output.path}")
