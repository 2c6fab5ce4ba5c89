"""The first table of docs/accuracy.md: the default filter on `problems`.

Its rival is the best of a grid of filters and settings, chosen on seeds from 1000 on. Scores are
medians over seeds 0 to 19, each the root of a mean square over time and state.
"""

import functools
import sys
import warnings

import numpy as np
from problems import PROBLEMS

import dafilter as da
from dafilter.filters import ETKF, LETKF, AnchoredKME, EnKF, ParticleFilter

INFLATIONS = 1.0, 1.02, 1.05, 1.1, 1.2, 1.4
RELAXATIONS = 0.3, 0.6, 0.8, 0.95


@functools.cache
def twin(name: str, seed: int) -> da.Twin:
    problem = PROBLEMS[name]
    return da.simulate(
        problem.true_model or problem.model,
        problem.operator,
        problem.error,
        start=problem.start,
        times=problem.interval * np.arange(1, problem.cycles + 1),
        model_noise=True,
        seed=seed,
    )


def score(name: str, step: da.AnalysisStep, seed: int) -> tuple[float, float]:
    """The RMSE and the spread after the first sixth; infinite if the run stopped."""
    problem, made = PROBLEMS[name], twin(name, seed)
    prior = da.gaussian_ensemble(problem.start, problem.variance, problem.members, seed=seed)
    try:
        run = da.assimilate(problem.model, made.observations, step, prior, seed=seed, ensembles=0)
    except (da.DivergenceError, da.ModelError):
        return np.inf, np.inf
    tables = run.analysis_mean.values - made.truth, run.analysis_spread.values
    return tuple(np.sqrt((table[problem.cycles // 6 :] ** 2).mean()) for table in tables)


def rivals(half_width: float | None) -> dict[str, da.AnalysisStep]:
    name, kind = ("etkf", ETKF) if half_width is None else ("letkf", LETKF)
    common = {"localisation": half_width, "rotate": True}
    found = {f"{name} {x:g}": kind(inflation=x, **common) for x in INFLATIONS}
    found |= {f"{name}, relaxed {x:g}": kind(relaxation=x, **common) for x in RELAXATIONS}
    if half_width is None:
        found |= {f"enkf {x:g}": EnKF(inflation=x, centred=True) for x in INFLATIONS}
        found |= {f"pf {x:g}": ParticleFilter(jitter=x) for x in (0, 0.5, 1, 2, 3)}
    return found


def best_rival(name: str) -> tuple[str, da.AnalysisStep]:
    return min(
        rivals(PROBLEMS[name].localisation).items(),
        key=lambda pair: np.median([score(name, pair[1], seed)[0] for seed in range(1000, 1005)]),
    )


def summary(name: str, step: da.AnalysisStep, seeds: range) -> tuple[float, float, int]:
    """The median RMSE, the median of spread over RMSE, and how many runs were lost."""
    rmse, spread = np.array([score(name, step, seed) for seed in seeds]).T
    lost = np.isinf(rmse) | (rmse > 3 * spread)
    with np.errstate(invalid="ignore"):
        return np.median(rmse), np.nanmedian(spread / rmse), int(lost.sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Problem | N | RMSE | Spread / RMSE | Lost | Best rival | Its RMSE | Its lost | Ratio |"
    )
    ratios = []
    for name in sys.argv[1:] or PROBLEMS:
        problem, (label, rival) = PROBLEMS[name], best_rival(name)
        own = summary(name, AnchoredKME(localisation=problem.localisation), range(20))
        other = summary(name, rival, range(20))
        ratios.append(own[0] / other[0])
        print(
            f"| {name} | {problem.members} | {own[0]:.3g} | {own[1]:.2f} | {own[2]} | {label} | "
            f"{other[0]:.3g} | {other[2]} | {ratios[-1]:.2f} |",
            flush=True,
        )
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.3f}")
