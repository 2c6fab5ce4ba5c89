"""`dafilter paper`"""

import argparse
from pathlib import Path

from dafilter._support.arguments import as_choice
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
        figure.savefig(folder / f"{name}.png", dpi=100)
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
        print(f"Wrote {folder / name}.png and .csv", flush=True)
