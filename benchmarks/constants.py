"""How much each constant of `dafilter/_tuning/constants.py` matters.

Each is divided and multiplied by 3 in turn, on the problems that it can act on. The figure is the
largest rise in any problem's score, which is a geometric mean over four seeds. Chance alone gives up
to about 5%. It takes about half an hour.
"""

import multiprocessing
import sys
import warnings

import numpy as np
from beyond_lorenz import PROBLEMS
from problems import L63, RING, Problem, ring
from smooth_fields import score

import dafilter as da
from dafilter._tuning import constants
from dafilter.filters import AnchoredKME
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Subset

USUAL = constants.TUNING
SEEDS = range(1000, 1004)
SHARES = "rejuvenation", "jitter", "spanned_share"  # these must stay below 1


class Nowhere(da.ForecastModel):
    """Lorenz-96 without positions."""

    size = 40
    lorenz = ring()

    def advance(self, members, t0, t1, rng):
        return self.lorenz.propagate(members, t0, t1)


class Drifting(da.ForecastModel):
    """A walk with its own noise, a constant that drives it a little, and one that does nothing."""

    size = 3

    def advance(self, members, t0, t1, rng):
        members[:, 0] += 0.1 * members[:, 1] + rng.standard_normal(len(members))
        return members


HALF = Subset(range(0, 40, 2))
# fmt: off
PROBLEMS |= {
    "lorenz63": Problem(Lorenz63(dt=0.01), Identity(), Gaussian(2.0), L63, 2.0, 0.4, 400, 30),
    "lorenz96": Problem(ring(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 400, 10),
    "nowhere": Problem(Nowhere(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 300, 10),
    "hard": Problem(Lorenz96(40, dt=0.02), HALF, Gaussian(0.5), RING, 0.1, 0.4, 150, 60),
    "short-ring": Problem(Lorenz96(8, dt=0.05), Subset([0, 2, 4, 6]), Gaussian(1.0),
                          RING[:8], 1.0, 0.2, 300, 40),
}
# fmt: on
SMALL = ["lorenz63", "short-ring", "wrong-lorenz", "puddle", "catchment", "double-well"]
LARGE = ["lorenz96", "hard", "plate", "waves", "patchy", "logarithms"]
ACTS_ON = {
    "memory persistence significance gross": [*SMALL[:4], *LARGE, "constants"],
    "level_rate local_rate highest_factor": ["wrong-lorenz", *LARGE],
    "alarm allowance": [*SMALL, "linear"],
    "widening doubt decided_share spanned_share estimation_loss rejuvenation": LARGE,
    "ample_members members_per_dimension": [*SMALL, *LARGE],
    "local_square": ["nowhere"],
    "least_mass": ["puddle"],
    "largest_cloud points effective_share jitter split jump_chance": SMALL,
}


def harm(seed: int) -> float:
    """1, plus how far the constants' means and spreads end from their exact ones."""
    rng = np.random.default_rng(seed)
    cycles = 1000
    values = (0.1 + rng.normal(size=cycles)).cumsum() + rng.normal(size=cycles)
    seen = da.Observations(range(cycles), values, Subset([0]), Gaussian(1.0))
    prior = da.gaussian_ensemble(np.zeros(3), 1.0, 40, seed=seed)
    last = da.assimilate(Drifting(), seen, AnchoredKME(), prior, seed=seed, ensembles=0).isel(
        time=-1
    )
    spread = np.array([(1 + 0.01 * cycles) ** -0.5, 1])
    mean = np.array([0.1 * values[-1] * spread[0] ** 2, 0])
    misses = np.log(last.analysis_spread[1:] / spread), (last.analysis_mean[1:] - mean) / spread
    return 1 + np.abs(misses).mean()


def mean_score(problem: str, changes: dict[str, float]) -> float:
    warnings.simplefilter("ignore")
    constants.TUNING = USUAL._replace(**changes)
    if problem == "constants":
        scores = [harm(seed) for seed in SEEDS]
    else:
        scores = [score(problem, AnchoredKME(), seed)[0] for seed in SEEDS]
    return np.exp(np.log(scores).mean())


if __name__ == "__main__":
    problems_of = {name: problems for names, problems in ACTS_ON.items() for name in names.split()}
    everything = sorted(set().union(*ACTS_ON.values()))
    with multiprocessing.Pool() as pool:
        usual = dict(
            zip(everything, pool.starmap(mean_score, [(p, {}) for p in everything]), strict=True)
        )
        for name in sys.argv[1:] or USUAL._fields:
            problems = problems_of[name]
            cells = []
            for factor in 1 / 3, 3:
                value = min(factor * getattr(USUAL, name), 0.95 if name in SHARES else np.inf)
                scores = pool.starmap(mean_score, [(p, {name: value}) for p in problems], 1)
                rises = np.array(scores) / [usual[p] for p in problems] - 1
                cells.append(f"{value:.3g}: {rises.max():+.0%} on {problems[rises.argmax()]}")
            print(name, *cells, sep=" | ", flush=True)
