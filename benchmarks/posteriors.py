"""Calibrate the 13 published problems of ../shared/data/posteriors, and count the silent errors.

A result is right if every mean is within half a reference deviation, and every spread within 35%.
"""

import argparse
import functools
import importlib.util
import json
import multiprocessing
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parents[2] / "shared/data/posteriors"
HELD_OUT = ["bernoulli_glm", "hymod", "one_compartment", "stan_lynx_hare"]
# These say something true of a right posterior, so they are no alarm. Nor do they excuse a wrong one.
REMARKS = {"uninformed", "against-bound", "correlated-residuals", "prior-conflict"}


@functools.cache
def problem(name):
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def trial(job):
    from dafilter.diagnostics import verdicts

    name, method, budget, seed = job
    module, started = problem(name), time.process_time()
    row = {"problem": name, "method": method, "budget": budget, "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        try:
            result, mean, sd = module.trial(budget, method, seed)
        except Exception as error:  # an error is no silence
            return row | {"right": False, "alarm": True, "verdicts": str(error)[:60]}
    error, ratios = (abs(mean - module.MEAN) / module.SD).max(), sd / module.SD
    ratio = ratios[abs(ratios - 1).argmax()]
    kinds = [verdict.kind for verdict in verdicts(result)]
    return row | {
        "right": bool(error <= 0.5 and abs(ratio - 1) <= 0.35),
        "alarm": bool(set(kinds) - REMARKS),
        "error": round(error, 2),
        "spread": round(ratio, 2),
        "runs": int(result.attrs["runs"]),
        "discrepancy": round(float(result.get("discrepancy", np.nan)), 2),
        "seconds": round(time.process_time() - started, 1),
        "verdicts": f"{' '.join(kinds)} {result.attrs['doubt'][:40]}".strip(),
    }


def summary(rows):
    table = pd.DataFrame(rows)
    table["silent"] = ~table.right & ~table.alarm
    table["false_alarm"] = table.right & table.alarm
    table["held_out"] = table.problem.isin(HELD_OUT)
    counts = {"right": "sum", "silent": "sum", "false_alarm": "sum", "seed": "count"}
    keys = ["method", "budget", "held_out"]
    each = table.groupby([*keys, "problem"]).agg(counts | {"runs": "median", "seconds": "mean"})
    print(each.rename(columns={"seed": "of"}).round(1).to_string())
    print(table.groupby(keys).agg(counts).rename(columns={"seed": "of"}).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=sorted(x.stem for x in FOLDER.glob("*.py")))
    parser.add_argument("--methods", nargs="+", default=["default", "esmda"])
    parser.add_argument("--budgets", nargs="+", type=int, default=[500, 2000])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(20))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--each", action="store_true", help="print every result")
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    jobs = [
        (name, method, budget, seed)
        for method in given.methods
        for budget in given.budgets
        for name in given.problems
        for seed in given.seeds
    ]
    rows = []
    with multiprocessing.get_context("spawn").Pool(given.workers) as pool:
        for row in pool.imap(trial, jobs):
            rows.append(row)
            if given.each:
                print(json.dumps(list(row.values())), flush=True)
    summary(rows)
