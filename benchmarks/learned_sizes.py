"""The default filter with all sizes "auto", for docs/accuracy.md.

Its rival is the same filter with the true sizes. Where the model is wrong, the rival gets the true
error and the best of a grid of noises, chosen on seeds from 1000 on.
"""

import argparse
import copy
import json
import multiprocessing
import os
import warnings

import numpy as np
from beyond_lorenz import twin
from problems import PROBLEMS

import dafilter as da
from dafilter.filters import AnchoredKME

NAMES = ["linear", "growth", "pendulum", "advection", "ship"]
NAMES += ["oscillator", "wrong-forcing", "half-dark", "wrong-lorenz", "patchy"]
NOISES = 0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0


def score(job):
    """The RMSE after the first sixth, and the passes. `noise` is None for the problem's own."""
    name, seed, noise = job
    warnings.simplefilter("ignore")
    problem, made = PROBLEMS[name], twin(name, seed)
    model, seen = copy.copy(problem.model), made.observations
    if noise is not None:
        model.noise = noise
    if noise == "auto":
        if name == "advection":  # its noise is a smooth field, and only the size is learned
            model.noise_length = 8**0.5
        others = {"dof": problem.error.dof} if hasattr(problem.error, "dof") else {}
        seen = seen.using(problem.operator, type(problem.error)("auto", **others))
    prior = da.gaussian_ensemble(problem.start, problem.variance, problem.members, seed=seed)
    step = AnchoredKME(localisation=problem.localisation)
    try:
        run = da.assimilate(model, seen, step, prior, seed=seed, ensembles=0)
    except (da.DivergenceError, da.ModelError):
        return np.inf, 0, ""
    errors = (run.analysis_mean.values - made.truth)[problem.cycles // 6 :]
    learned = json.loads(run.attrs.get("learning", "{}"))
    return np.sqrt((errors**2).mean()), learned.get("passes", 0), learned.get("lines")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| Problem | RMSE with auto | Rival's noise | Its RMSE | Ratio | Passes | First seed |")
    with multiprocessing.get_context("spawn").Pool(given.workers) as pool:

        def scores(name, seeds, noise):
            return pool.map(score, [(name, seed, noise) for seed in seeds], 1)

        for name in given.problems:
            noise = None
            if PROBLEMS[name].true_model is not None:
                noise = min(NOISES, key=lambda q: sum(x[0] for x in scores(name, [1000, 1001], q)))
            rival = np.median([row[0] for row in scores(name, given.seeds, noise)])
            rows = scores(name, given.seeds, "auto")
            own, passes = np.median([row[:2] for row in rows], axis=0)
            print(
                f"| {name} | {own:.3g} | {'true' if noise is None else noise} | {rival:.3g} | "
                f"{own / rival:.2f} | {passes:.0f} | {rows[0][2]} |",
                flush=True,
            )
