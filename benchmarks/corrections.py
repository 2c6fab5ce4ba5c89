"""What `Corrected` gains, for docs/accuracy.md. It learns on 600 cycles, and is scored on the next 300.

The method was developed with seeds from 1000 on.
"""

import argparse
import json
import multiprocessing
import os
import time
import warnings

import numpy as np
from problems import L63, RING, Patchy, VanDerPol, ring

import dafilter as da
from dafilter.filters import AnchoredKME
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Subset

LEARNED, SCORED = 600, 300


class TwoScale(da.ODEModel):
    """Lorenz (1996): 36 slow variables with 10 fast ones each, F = 10, h = 1 and b = c = 10."""

    size, dt = 396, 0.005

    @staticmethod
    def tendency(x, t, p):
        slope = np.empty(396)
        for k in range(36):
            coupling = x[36 + 10 * k : 46 + 10 * k].sum()
            slope[k] = (x[(k + 1) % 36] - x[(k - 2) % 36]) * x[(k - 1) % 36] - x[k] + 10 - coupling
        y = x[36:]
        for j in range(360):
            stirring = 100 * y[(j + 1) % 360] * (y[j - 1] - y[(j + 2) % 360])
            slope[36 + j] = stirring - 10 * y[j] + x[j // 10]
        return slope


def two_scale(stride):
    start = np.append(RING[:36], 0.1 * np.sin(np.arange(360.0) ** 2))
    start = TwoScale().propagate(start[None], 0, 5)[0]
    return (
        TwoScale(),
        Lorenz96(size=36, dt=0.05, F=10),
        start,
        Subset(range(0, 36, stride)),
        1,
        0.05,
        10,
    )


def lorenz63(rho, interval):
    return Lorenz63(dt=0.01), Lorenz63(dt=0.01, rho=rho), L63, Identity(), 2, interval, 5


# The truth, the model, the start, the operator, the errors' variance, the interval, and the lead.
CASES = {
    "two-scale": lambda: two_scale(1),
    "two-scale-half": lambda: two_scale(2),
    "wrong-forcing": lambda: (ring(), ring(6.0), RING, Identity(), 1, 0.05, 10),
    "patchy": lambda: (ring(), Patchy(), RING, Identity(), 1, 0.05, 10),
    "wrong-rho": lambda: lorenz63(31, 0.25),
    "wrong-rho-0.1": lambda: lorenz63(31, 0.1),
    "no-friction": lambda: (VanDerPol(mu=1), VanDerPol(mu=0), [2, 0], Subset([0]), 0.25, 0.5, 10),
    "right-ring": lambda: (ring(), ring(), RING, Identity(), 1, 0.05, 10),
    "right-lorenz63": lambda: lorenz63(28, 0.25),
}


def scores(job):
    """The analysis' RMSE and the forecast's, without and with the correction; and if that was kept."""
    name, seed = job
    warnings.simplefilter("ignore")
    true_model, model, start, operator, variance, interval, lead = CASES[name]()
    times = interval * np.arange(1, LEARNED + SCORED + 1)
    start = start + 0.01 * np.random.default_rng(seed).standard_normal(len(start))
    twin = da.simulate(
        true_model, operator, Gaussian(variance), start=start, times=times, seed=seed
    )
    truth = twin.truth[:, : model.size]
    prior = da.gaussian_ensemble(start[: model.size], 1.0, 20, seed=seed)
    keys = {"seed": seed, "ensembles": 0, "leads": [lead * interval], "lead_every": 5}
    row = []
    started = time.process_time()
    for own, more in ((model, {}), (da.Corrected(model), {"learn_until": times[LEARNED - 1]})):
        run = da.assimilate(own, twin.observations, AnchoredKME(), prior, **keys, **more)
        ahead = run.lead_mean.values[LEARNED:-lead, 0] - truth[LEARNED + lead :]
        for errors in ((run.analysis_mean.values - truth)[LEARNED:], ahead):
            row.append(np.nanmean(np.sqrt((errors**2).mean(axis=1))))
    passes = json.loads(run.attrs["learning"])["passes"]
    return [*row, "correction" in run.attrs, passes, time.process_time() - started]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(
        "| Case | Analysis, before and after | Worst ratio | Forecast | Kept | Passes | Seconds |"
    )
    with multiprocessing.get_context("spawn").Pool(given.workers) as pool:
        for name in given.cases:
            table = np.array(pool.map(scores, [(name, seed) for seed in given.seeds], 1))
            plain, ahead, corrected, further, kept, passes, seconds = table.mean(axis=0)
            print(
                f"| {name} | {plain:.3f}, {corrected:.3f} | {(table[:, 2] / table[:, 0]).max():.2f} | "
                f"{ahead:.2f}, {further:.2f} | {kept:.0%} | {passes:.0f} | {seconds:.0f} |",
                flush=True,
            )
