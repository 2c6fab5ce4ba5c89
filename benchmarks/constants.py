"""How much each constant of `dafilter/_tuning/constants.py` matters.

Each is halved and doubled in turn. The figure is the largest rise in any problem's score, which is
a median over three seeds. On heavy-tails chance alone gives about 10%. It takes over half an hour.
"""

import sys
import warnings

import numpy as np
from beyond_lorenz import PROBLEMS, score
from problems import L63, RING, Problem, ring

import dafilter as da
from dafilter._tuning import constants
from dafilter.filters import AnchoredKME
from dafilter.models import Lorenz63
from dafilter.observations import Gaussian, Identity, Subset

PROBLEMS["lorenz63"] = Problem(Lorenz63(dt=0.01), Identity(), Gaussian(2.0), L63, 2.0, 0.4, 600, 30)
PROBLEMS["lorenz96"] = Problem(ring(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 400, 10)
NAMES = (
    "lorenz63 lorenz96 linear double-well ricker heavy-tails wrong-lorenz puddle half-dark patchy"
)
SEEDS = range(1000, 1003)
SHARES = "observed", "renewal", "firm"  # these must stay below 1


class Drifting(da.ForecastModel):
    """A walk with its own noise, a constant that drives it a little, and one that does nothing."""

    size = 3

    def advance(self, members, t0, t1, rng):
        members[:, 0] += 0.1 * members[:, 1] + rng.standard_normal(len(members))
        return members


def harm(seed: int) -> float:
    """1, plus how far the constants' means and spreads end from their exact ones."""
    rng, cycles = np.random.default_rng(seed), 1000
    values = (0.1 + rng.normal(size=cycles)).cumsum() + rng.normal(size=cycles)
    seen = da.Observations(range(cycles), values, Subset([0]), Gaussian(1.0))
    prior = da.gaussian_ensemble(np.zeros(3), 1.0, 40, seed=seed)
    run = da.assimilate(Drifting(), seen, AnchoredKME(), prior, seed=seed, ensembles=0).isel(
        time=-1
    )
    spread = np.array([(1 + 0.01 * cycles) ** -0.5, 1])
    mean = np.array([0.1 * values[-1] * spread[0] ** 2, 0])
    misses = np.log(run.analysis_spread[1:] / spread), (run.analysis_mean[1:] - mean) / spread
    return 1 + np.abs(misses).mean()


def scores() -> np.ndarray:
    steps = {name: AnchoredKME(localisation=PROBLEMS[name].localisation) for name in NAMES.split()}
    rows = [[*(score(n, step, seed)[0] for n, step in steps.items()), harm(seed)] for seed in SEEDS]
    return np.median(rows, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    usual, labels = constants.TUNING, [*NAMES.split(), "constants"]
    base = scores()
    for name in sys.argv[1:] or usual._fields:
        cells = []
        for factor in 0.5, 2:
            value = min(factor * getattr(usual, name), 0.95 if name in SHARES else np.inf)
            constants.TUNING = usual._replace(**{name: value})
            rises = scores() / base - 1
            cells.append(f"{value:g}: {rises.max():+.0%} on {labels[rises.argmax()]}")
        print(name, *cells, sep=" | ", flush=True)
