"""The table of docs/accuracy.md: the default filter beside tuned rivals on 80 chaotic flows.

Each kind of rival is tuned on seeds 100 and 101, and the best kind on seeds 0 to 4 is the rival. The
default was developed on the flows A to L, with other seeds. The rest had no part in that.
"""

import multiprocessing
import sys
import warnings
from typing import NamedTuple

import numpy as np
from flows import NAMES, filtered, flow

from dafilter.diagnostics import verdicts
from dafilter.filters import ETKF, AnchoredKME, EnKF, ParticleFilter

SEEDS = range(5)
RIVALS = {
    "etkf": [ETKF(inflation=x, rotate=True) for x in (1.0, 1.02, 1.05, 1.1, 1.2, 1.4)],
    "pf": [ParticleFilter(jitter=x) for x in (0, 0.5, 1, 2, 3)],
    "enkf": [EnKF(inflation=x) for x in (1.0, 1.05)],
}


class Row(NamedTuple):
    name: str
    rmse: float  # the median
    lost: int
    rival: str
    rival_rmse: float
    rival_lost: int
    silent: int  # runs that are ten times worse than the rival's median, with no verdict


def errors(name: str, step, seeds) -> np.ndarray:
    return np.array([filtered(name, step, seed)[1] for seed in seeds])


def compared(name: str) -> Row | None:
    warnings.simplefilter("ignore")
    if flow(name) is None:
        return None
    scores = {}
    for kind, steps in RIVALS.items():
        tuned = min(steps, key=lambda step: np.median(errors(name, step, [100, 101])))
        scores[kind] = errors(name, tuned, SEEDS)
    rival = min(scores, key=lambda kind: np.median(scores[kind]))
    rival_rmse = np.median(scores[rival])
    runs = [filtered(name, AnchoredKME(), seed) for seed in SEEDS]
    rmses = np.array([rmse for _, rmse in runs])
    silent = sum(np.inf > rmse > 10 * rival_rmse and not verdicts(run) for run, rmse in runs)
    lost, rival_lost = (np.isinf(x).sum() for x in (rmses, scores[rival]))
    return Row(name, np.median(rmses), lost, rival, rival_rmse, rival_lost, silent)


def summary(label: str, rows: list[Row]) -> str:
    with np.errstate(invalid="ignore"):
        ratios = np.array([row.rmse / row.rival_rmse for row in rows])
    cells = (
        label,
        len(rows),
        f"{np.nanmedian(ratios):.2f}",
        (ratios < 1).sum(),
        (ratios > 1.15).sum(),
        sum(row.lost for row in rows),
        sum(row.rival_lost for row in rows),
        sum(row.silent for row in rows),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    rows = []
    with multiprocessing.Pool() as pool:
        for row in filter(None, pool.imap(compared, sys.argv[1:] or NAMES)):
            rows.append(row)
            print(
                f"{row.name:26} {row.rmse:7.3g}, {row.lost} lost | {row.rival:4} "
                f"{row.rival_rmse:7.3g}, {row.rival_lost} lost | {row.rmse / row.rival_rmse:.2f}",
                flush=True,
            )
    print(
        "| Flows | Count | Median ratio | Ahead | Over 15% behind | Lost | Rivals' lost | Silent |"
    )
    print(summary("A to L", [row for row in rows if row.name < "M"]))
    print(summary("M to Z", [row for row in rows if row.name >= "M"]))
    print(summary("All", rows))
