"""`dafilter paper`"""

import argparse
from pathlib import Path

from dafilter._report.pictures import is_signed, save_picture
from dafilter._storage.archive import replacing
from dafilter._support.arguments import as_choice
from dafilter._support.ownership import contains, require_replaceable, start_of
from dafilter.cases._paper import EXPERIMENTS
from dafilter.cases._paper.effort import Effort


def execute(arguments: argparse.Namespace) -> None:
    names = [as_choice(name, "experiment", EXPERIMENTS) for name in arguments.experiments]
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    for name in names or EXPERIMENTS:
        figure, table = EXPERIMENTS[name](
            Effort(arguments.quick, arguments.workers, arguments.scheduler)
        )
        picture_file = folder / f"{name}.png"
        table_file = folder / f"{name}.csv"
        text = table.to_csv(index=False, float_format="%.6g").encode()
        _require_ours(picture_file, table_file, header=text.splitlines()[0])
        save_picture(figure, picture_file, dpi=100)
        with replacing(table_file) as draft:
            draft.write_bytes(text)
        print(f"Wrote {folder / name}.png and .csv", flush=True)


def _require_ours(picture_file: Path, table_file: Path, header: bytes) -> None:
    """A table is known by its columns, and the unsigned picture of an earlier release by its table."""

    def is_our_table(path: Path) -> bool:
        return start_of(path).splitlines()[:1] == [header]

    def is_our_picture(path: Path) -> bool:
        return is_signed(path) or (is_our_table(table_file) and contains(path, "Matplotlib"))

    require_replaceable(table_file, is_our_table, "a table")
    require_replaceable(picture_file, is_our_picture, "a picture")
