"""The table of docs/methods/default-filter.md: what each constant of `Tuning` is worth.

Each is given other values in turn, on problems that it can act on. A figure is the geometric mean,
over the seeds, of the score with that value over the score with the usual one, ± its standard error.
A lost run counts as ten times the usual score.
"""

import multiprocessing
import sys
import warnings

import numpy as np
from beyond_lorenz import PROBLEMS
from flows import filtered
from problems import L63, RING, Problem, ring
from smooth_fields import score

import dafilter as da
from dafilter._tuning import constants
from dafilter.filters import AnchoredKME
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Function, Gaussian, Identity, Interpolate, Linear, Subset

USUAL = constants.TUNING
SEEDS = range(1000, 1008)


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


class Still(da.AdditiveNoiseModel):
    names = ("x",)
    grid = {"y": np.arange(50.0), "x": np.arange(50.0)}

    def propagate(self, members, t0, t1):
        return members


HALF = Subset(range(0, 40, 2))
MIXTURES = Linear(np.random.default_rng(0).standard_normal((20, 40)) / 40**0.5)
SQUARE = Function(np.square)
# fmt: off
PROBLEMS |= {
    "lorenz63": Problem(Lorenz63(dt=0.01), Identity(), Gaussian(2.0), L63, 2.0, 0.25, 400, 30),
    "lorenz96": Problem(ring(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 400, 10),
    "few": Problem(ring(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 400, 5),
    "nowhere": Problem(Nowhere(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 300, 10),
    "mixtures": Problem(Nowhere(), MIXTURES, Gaussian(0.1), RING, 0.1, 0.05, 200, 30),
    "hard": Problem(Lorenz96(40, dt=0.02), HALF, Gaussian(0.5), RING, 0.1, 0.4, 120, 60),
    "short-ring": Problem(Lorenz96(8, dt=0.05), Subset([0, 2, 4, 6]), Gaussian(1.0),
                          RING[:8], 1.0, 0.2, 300, 40),
    "long-ring": Problem(Lorenz96(24, dt=0.05), Identity(), Gaussian(1.0),
                         RING[:24], 1.0, 0.1, 120, 120),
}
# fmt: on

# For each constant: the other values, and the problems. Those with capitals are flows.
TRIALS = {
    "memory": ((10, 1e6), "wrong-lorenz patchy constants"),
    "persistence": ((1, 200), "constants waves"),
    "significance": ((0.3, 30), "constants lorenz96"),
    "gross": ((2, 1e4), "outliers puddle"),
    "level_rate": ((0, 0.3), "wrong-lorenz lorenz96"),
    "local_rate": ((0, 3), "patchy lorenz96"),
    "highest_factor": ((1.2, 1e6), "wrong-forcing too-sharp"),
    "alarm": ((1, 1e6), "wrong-lorenz lorenz63"),
    "widening": ((1, 6), "waves lorenz96"),
    "doubt": ((0, 10), "few waves dense"),
    "decided_share": ((0.05, 10), "few dense"),
    "local_square": ((-1, 1), "mixtures nowhere"),
    "ample_members": ((1, 50), "hard lorenz63"),
    "members_per_dimension": ((0.5, 10), "hard lorenz63"),
    "rejuvenation": ((0, 1), "lorenz96 waves"),
    "largest_cloud": ((2, 30), "lorenz63 long-ring"),
    "points": ((32, 4096), "HyperLorenz Coullet"),
    "effective_share": ((0.003, 0.9), "lorenz63 catchment"),
    "jitter": ((0.02, 1), "lorenz63 HenonHeiles"),
    "split": ((0, 3), "modes lorenz63"),
    "jump_chance": ((1e-30, 0.1), "lorenz63 HenonHeiles"),
}


def harm_to_constants(seed: int) -> float:
    """1, plus how far the constants' means and spreads end from their exact ones."""
    rng = np.random.default_rng(seed)
    cycles = 1000
    values = (0.1 + rng.normal(size=cycles)).cumsum() + rng.normal(size=cycles)
    seen = da.Observations(range(cycles), values, Subset([0]), Gaussian(1.0))
    prior = da.gaussian_ensemble(np.zeros(3), 1.0, 40, seed=seed)
    run = da.assimilate(Drifting(), seen, AnchoredKME(), prior, seed=seed, ensembles=0)
    last = run.isel(time=-1)
    spread = np.array([(1 + 0.01 * cycles) ** -0.5, 1])
    mean = np.array([0.1 * values[-1] * spread[0] ** 2, 0])
    misses = np.log(last.analysis_spread[1:] / spread), (last.analysis_mean[1:] - mean) / spread
    return 1 + np.abs(misses).mean()


def error_with_outliers(seed: int) -> float:
    """On Lorenz-96, where one reading in every 40 cycles is off by 100."""
    times = 0.05 * np.arange(1, 301)
    twin = da.simulate(ring(), Identity(), Gaussian(1.0), start=RING, times=times, seed=seed)
    values = twin.observations.values.copy()
    values[40::40, 0] += 100
    seen = da.Observations(times, values, Identity(), Gaussian(1.0))
    prior = da.gaussian_ensemble(RING, 1.0, 10, seed=seed)
    run = da.assimilate(
        ring(), seen, AnchoredKME(), prior, truth=twin.truth, seed=seed, ensembles=0
    )
    return run.rmse_analysis[50:].mean().item()


def error_with_a_misstated_sensor(seed: int) -> float:
    """On Lorenz-96, where the errors' deviation is five times what the filter is told."""
    times = 0.05 * np.arange(1, 201)
    twin = da.simulate(ring(), HALF, Gaussian(1.0), start=RING, times=times, seed=seed)
    seen = da.Observations(times, twin.observations.values, HALF, Gaussian(0.04))
    prior = da.gaussian_ensemble(RING, 1.0, 10, seed=seed)
    run = da.assimilate(
        ring(), seen, AnchoredKME(), prior, truth=twin.truth, seed=seed, ensembles=0
    )
    return run.rmse_analysis[50:].mean().item()


def error_with_dense_sensors(seed: int) -> float:
    """After one analysis of a field with fine detail, by 1,500 sharp sensors and 20 members."""
    rng = np.random.default_rng(seed)
    model = Still()
    broad = da.gaussian_ensemble(0.0, 1.0, 21, length=12.0, model=model, seed=rng)
    fine = da.gaussian_ensemble(0.0, 0.05, 21, length=1.5, model=model, seed=rng)
    truth, *members = broad.members + fine.members
    operator = Interpolate(model, rng.uniform(0, 49, (1500, 2)))
    values = operator(truth[None]) + 0.1 * rng.standard_normal(1500)
    seen = da.Observations([0], values, operator, Gaussian(0.01))
    return da.assimilate(model, seen, AnchoredKME(), members, truth=[truth]).rmse_analysis.item()


def width_of_modes(seed: int) -> float:
    """1, plus how far two sharp modes at ±√3 are from their width, after one update."""
    prior = da.gaussian_ensemble(0.4, 1.0, 200, seed=seed)
    likelihood = da.Likelihood(SQUARE, Gaussian(1e-3), [3.0])
    members = da.update(prior, likelihood, AnchoredKME(), seed=seed).ensemble.members
    width = np.sqrt(((abs(members) - 3**0.5) ** 2).mean())
    return 1 + abs(np.log(width / (1e-3 / 12) ** 0.5))


OTHER_SCORES = {
    "constants": harm_to_constants,
    "outliers": error_with_outliers,
    "too-sharp": error_with_a_misstated_sensor,
    "dense": error_with_dense_sensors,
    "modes": width_of_modes,
}


def scored(problem: str, changes: dict[str, float], seed: int) -> float:
    warnings.simplefilter("ignore")
    constants.TUNING = USUAL._replace(**changes)
    if problem[0].isupper():
        return filtered(problem, AnchoredKME(), seed)[1]
    if problem not in OTHER_SCORES:
        return score(problem, AnchoredKME(), seed)[0]
    try:
        return OTHER_SCORES[problem](seed)
    except da.DafilterError:
        return np.inf


if __name__ == "__main__":
    assert tuple(TRIALS) == USUAL._fields
    usual = {}
    with multiprocessing.Pool() as pool:

        def scores(problem: str, changes: dict[str, float]) -> np.ndarray:
            return np.array(pool.starmap(scored, [(problem, changes, seed) for seed in SEEDS], 1))

        for name in sys.argv[1:] or TRIALS:
            values, problems = TRIALS[name]
            cells = []
            for value in values:
                rises = {}
                for problem in problems.split():
                    if problem not in usual:
                        usual[problem] = scores(problem, {})
                    ratios = scores(problem, {name: value}) / usual[problem]
                    rises[problem] = np.log(np.minimum(ratios, 10))
                worst = max(rises, key=lambda problem: rises[problem].mean())
                ratio = np.exp(rises[worst].mean())
                error = ratio * rises[worst].std(ddof=1) / len(SEEDS) ** 0.5
                cells.append(f"{value:g}: {ratio:.2f} ± {error:.2f} on `{worst}`")
            print(f"| `{name}` | {getattr(USUAL, name):g} | {' | '.join(cells)} |", flush=True)
