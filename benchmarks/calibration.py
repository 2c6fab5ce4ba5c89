"""The tables and the figure of docs/accuracy.md. Scores are from seeds 0 to 9."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from inverse_problems import PROBLEMS, Problem, energy_distance, lynx_and_hare, reference

import dafilter as da
from dafilter.calibration import ESMDA
from dafilter.observations import Gaussian

warnings.simplefilter("ignore", da.DafilterWarning)  # verdicts; the scores are what is wanted
ROOT = Path(__file__).resolve().parents[1]
SEEDS, BUDGETS, CHAINS = range(10), (100, 200, 400, 800, 1600), (800, 3200, 12800, 51200)


def distance(problem: Problem, sample: np.ndarray, method: str, runs: int, seed: int) -> float:
    if method == "emcee":
        return energy_distance(chain(problem, runs, seed), sample)
    likelihood = da.Likelihood(problem.simulator, Gaussian(problem.error**2), problem.y)
    chosen = ESMDA(steps=runs // 100) if method == "ES-MDA" else None
    result = da.calibrate(problem.prior(), likelihood, chosen, runs=runs, seed=seed)
    return energy_distance(result.posterior, sample)


def chain(problem: Problem, runs: int, seed: int, count: int = 100) -> np.ndarray:
    """Draws from the second half of emcee's walk, which starts from the prior."""
    import emcee

    rng, walkers = np.random.default_rng(seed), max(16, 2 * problem.size + 2)
    sampler = emcee.EnsembleSampler(
        walkers,
        problem.size,
        lambda z: problem.log_likelihood(z) - (z**2).sum(axis=1) / 2,
        vectorize=True,
    )
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(rng.standard_normal((walkers, problem.size)), steps := runs // walkers - 1)
    return rng.permutation(sampler.get_chain(discard=steps // 2, flat=True))[:count]


def curves(name: str) -> dict[str, dict[int, float]]:
    problem = PROBLEMS[name]
    sample, budgets = (
        reference(problem)[0],
        {"default": BUDGETS, "ES-MDA": BUDGETS, "emcee": CHAINS},
    )
    return {
        method: {
            n: np.median([distance(problem, sample, method, n, seed) for seed in SEEDS])
            for n in counts
        }
        for method, counts in budgets.items()
    }


def small_problems(pool: ProcessPoolExecutor) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    axes = figure.subplots(1, len(PROBLEMS), sharey=True)
    print("| Problem | Parameters | Default | ES-MDA | emcee |")
    for ax, name, found in zip(axes, PROBLEMS, pool.map(curves, PROBLEMS), strict=True):
        print(
            f"| {name} | {PROBLEMS[name].size} |",
            *(f"{curve[800]:.3f} |" for curve in found.values()),
        )
        for method, curve in found.items():
            ax.loglog(list(curve), list(curve.values()), "o-", markersize=4, label=method)
        ax.set(title=name, xlabel="budget of runs")
    axes[0].set_ylabel("energy distance")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/figures/calibration.png", dpi=100)


def pelts() -> None:
    """Against a long Metropolis run on a model that is written apart, in the prior's normal scores."""
    from scipy import special, stats

    counts = np.loadtxt(ROOT / "cases/lynx-hare.csv", delimiter=",", skiprows=2)[:, 1:]
    z = reference(Problem(6, lynx_and_hare, np.log(counts).ravel(), 0.25), 4000, 20)[0]
    means, sds = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = stats.truncnorm.ppf(special.ndtr(z[:, 2:]), -means / sds, np.inf, means, sds)
    exact = np.hstack([10 * np.exp(z[:, :2]), rates])
    results = [da.calibrate_case("lynx-hare", {"seed": seed}) for seed in SEEDS]
    members = np.array([result.posterior for result in results])
    shifts, ratios = (members.mean(1) - exact.mean(0)) / exact.std(0), members.std(1) / exact.std(0)
    print(
        f"lynx-hare: at most {max(r.attrs['runs'] for r in results)} runs; means within "
        f"{abs(shifts).max():.2f} deviations; deviations within {abs(ratios - 1).max():.0%}"
    )


def aquifer(table: dict, seed: int) -> float:
    result = da.calibrate_case("groundwater", {"seed": seed, "calibration": table | {"runs": 400}})
    return float(np.sqrt(((result.posterior.mean("member") - result.truth) ** 2).mean()))


def groundwater(pool: ProcessPoolExecutor) -> None:
    """The rival's half-width and steps are chosen on seeds from 1000 on."""

    def score(table: dict, seeds: range) -> float:
        return np.mean(list(pool.map(aquifer, [table] * len(seeds), seeds)))

    rivals = [
        {"method": "esmda", "steps": steps, "filter": {"name": "letkf", "localisation": width}}
        for width in (6, 9, 13, 19, "none")
        for steps in (8, "adaptive")
    ]
    best = min(rivals, key=lambda table: score(table, range(1000, 1004)))
    for table in ({}, best, rivals[-2]):
        print(f"groundwater, {table or 'default'}: RMSE {score(table, SEEDS):.3f}")


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["small", "pelts", "groundwater"]
    with ProcessPoolExecutor(2) as workers:
        if "small" in wanted:
            small_problems(workers)
        if "pelts" in wanted:
            pelts()
        if "groundwater" in wanted:
            groundwater(workers)
