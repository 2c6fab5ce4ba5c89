"""The scores that DAPPER lists for the standard twin experiments, beside ours."""

import sys

import numpy as np

import dafilter as da

L63, L96, HARD, KS = "lorenz63-standard", "lorenz96", "lorenz96-hard", "kuramoto-sivashinsky"


def tuned(name: str, inflation: float = 1.0, **keys: object) -> dict:
    return {"name": name, "inflation": inflation, **keys}


# case, members, filter, published RMSE
SCORES = [
    (L63, 3, tuned("etkf", 1.30), 0.80),
    (L63, 10, tuned("etkf", 1.02, rotate=True), 0.60),
    (L63, 10, tuned("enkf", 1.04, centred=True), 0.65),
    (L63, 100, tuned("enkf", 1.01, centred=True), 0.56),
    (L63, 10, tuned("enkf-n", rotate=True), 0.54),
    (L63, 100, tuned("pf", jitter=2.4, threshold=0.3), 0.38),
    (L63, 800, tuned("pf", jitter=0.9, threshold=0.2), 0.28),
    (L63, 4000, tuned("pf", jitter=0.7, threshold=0.05), 0.27),
    (L63, 10, tuned("ienkf", 1.02, rotate=True), 0.31),
    (L96, 40, tuned("enkf", 1.06, centred=True), 0.22),
    (L96, 24, tuned("etkf", 1.013, rotate=True), 0.18),
    (L96, 20, tuned("etkf", 1.04, rotate=True), 0.20),
    (L96, 28, tuned("eakf", 1.02, rotate=True), 0.18),
    (L96, 24, tuned("enkf-n", rotate=True), 0.21),
    (L96, 7, tuned("letkf", 1.04, rotate=True, localisation=7.28), 0.22),
    (L96, 7, tuned("eakf", 1.07, rotate=True, localisation=10.92), 0.23),
    (HARD, 100, tuned("etkf", 1.10), 0.97),
    (HARD, 60, tuned("letkf", 1.02, localisation=7.28), 0.89),
    (HARD, 60, tuned("ienks", 1.10, rotate=True), 0.47),
    (KS, 20, tuned("etkf", 1.03, rotate=True), 0.115),
    (KS, 6, tuned("letkf", 1.06, rotate=True, localisation=25), 0.14),
]


def errors(case: str, members: int, table: dict, seed: int, **settings: object) -> np.ndarray:
    """The RMSE at each time after the burn-in; infinity for a run that stops."""
    chosen = {"prior.members": members, "filter": table, "seed": seed, "output.ensembles": 0}
    try:
        run = da.run_case(case, chosen | settings)
    except da.DivergenceError:
        return np.array([np.inf])
    return run.rmse_analysis.values[run.attrs["burn_in"] :]


def rmse(case: str, members: int, table: dict, seed: int, **settings: object) -> float:
    return float(errors(case, members, table, seed, **settings).mean())


if __name__ == "__main__":
    for case, members, table, published in SCORES:
        if sys.argv[1:] and case not in sys.argv[1:]:
            continue
        runs = [errors(case, members, table, seed) for seed in range(20)]
        means = np.array([run.mean() for run in runs])
        median, usual = np.median(means), np.median([np.median(run) for run in runs])
        print(
            f"{case:<21} {table['name']:<7} N={members:<5} published {published:<5} median "
            f"{median:.3f} ({median / published - 1:+.0%}), {(means > 2 * published).sum()} lost; "
            f"the median cycle has {usual:.3f}",
            flush=True,
        )
