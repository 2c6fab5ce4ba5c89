"""`dafilter sweep`"""

import argparse

from dafilter._casefile import source
from dafilter._casefile.sweep import sweep
from dafilter._casefile.sweep_scores import table_of
from dafilter._support.errors import InputError


def execute(arguments: argparse.Namespace) -> None:
    path, vary = source.locate(arguments.case), {}
    for assignment in arguments.vary:
        key, equals, text = assignment.partition("=")
        if not (equals and text):
            raise InputError(f"--vary {assignment} is not KEY=VALUES, as in prior.members=10,20.")
        values = source.parse_value(f"[{text}]")
        if not isinstance(values, list):  # some are bare words
            values = [source.parse_value(word.strip()) for word in text.split(",")]
        vary[key.strip()] = values
    out = arguments.out or f"{path.stem}-sweep.nc"
    result = sweep(
        path,
        [name for names in arguments.filter for name in names.split(",")],
        vary,
        seeds=arguments.seeds,
        settings=source.parse_settings(arguments.set),
        rank_by=arguments.rank_by,
        out=out,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
    )
    if not arguments.quiet:
        print(table_of(result).to_string(index=False, float_format="{:.4g}".format))
        print(f"Best by {result.attrs['best_by']}: {result.attrs['best']}")
        print(*result.attrs["caveats"].splitlines(), f"Wrote {out}", sep="\n")
