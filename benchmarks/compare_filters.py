"""The table of docs/accuracy.md: the default filter beside tuned rivals.

A list in a rival's table is tuned on seeds from 1000 on. Scores are from seeds 0 to 19.
"""

import itertools
import sys
import time

import numpy as np
import scoringrules

import dafilter as da

ETKF = {"name": "etkf", "rotate": True, "inflation": [1.0, 1.01, 1.02, 1.05, 1.1]}
PF = {"name": "pf", "jitter": [1.6, 2.4, 3.2]}
IENKF = {"name": "ienkf", "rotate": True, "inflation": [1.02, 1.05, 1.1]}
KAKMED = {"name": "kakmed", "rotate": True, "inflation": [1.0, 1.05]}
DEFAULT = {"name": "anchored"}
LOCAL = {"localisation": 7.28}
LETKF = {"name": "letkf", "rotate": True, "inflation": [1.02, 1.03, 1.05, 1.1], **LOCAL}
L63 = "lorenz63-standard"
X_ONLY = {"observations.operator": {"name": "subset", "indices": [0]}}

# label, case, members, changes to the case, filters
PROBLEMS = [
    ("L63", L63, 10, {}, [DEFAULT, ETKF, IENKF]),
    ("L63", L63, 20, {}, [DEFAULT, ETKF]),
    ("L63", L63, 40, {}, [DEFAULT, ETKF, PF, KAKMED]),
    ("L63", L63, 100, {}, [DEFAULT, ETKF, PF]),
    ("L63, interval 0.1", L63, 40, {"twin.interval": 0.1}, [DEFAULT, ETKF]),
    ("L63, interval 0.5", L63, 40, {"twin.interval": 0.5}, [DEFAULT, ETKF]),
    ("L63, R = 0.2", L63, 40, {"observations.error.variance": 0.2}, [DEFAULT, ETKF]),
    ("L63, R = 8", L63, 40, {"observations.error.variance": 8}, [DEFAULT, ETKF]),
    ("L63, only x observed", L63, 40, X_ONLY, [DEFAULT, ETKF]),
    ("L96", "lorenz96", 24, {}, [DEFAULT, ETKF]),
    ("L96, localised", "lorenz96", 10, {}, [DEFAULT | LOCAL, LETKF]),
    ("hard L96, localised", "lorenz96-hard", 60, {}, [DEFAULT | LOCAL, LETKF]),
]


def scores(case: str, settings: dict, seed: int) -> list[float]:
    """RMSE, spread, CRPS, seconds, and whether the run lost track; infinite if it stopped."""
    started = time.process_time()
    try:
        run = da.run_case(case, {**settings, "seed": seed, "output.ensembles": 5})
    except da.DivergenceError:
        return [np.inf] * 4 + [1]
    seconds = time.process_time() - started
    late = run.isel(time=slice(run.attrs["burn_in"], None))
    kept = run.sel(ensemble_time=slice(late.time[0], None))
    members = kept.analysis_ensemble.values.transpose(0, 2, 1)
    weights = kept.analysis_weight.values[:, None] if "analysis_weight" in kept else 1.0
    truth = run.truth.sel(time=kept.ensemble_time).values
    crps = scoringrules.crps_ensemble(
        truth, members, ens_w=np.broadcast_to(weights, members.shape), backend="numpy"
    )
    rmse, spread = (
        late.rmse_analysis.mean(),
        np.sqrt((late.analysis_spread**2).mean("state")).mean(),
    )
    return [float(rmse), float(spread), crps.mean(), seconds, float(rmse > 2 * spread)]


def best(case: str, settings: dict, table: dict) -> dict:
    options = [value if isinstance(value, list) else [value] for value in table.values()]
    tables = [dict(zip(table, chosen, strict=True)) for chosen in itertools.product(*options)]
    if len(tables) == 1:
        return table
    short = {**settings, "twin.cycles": 500 if case == "lorenz96-hard" else 1000}
    seeds = range(1000, 1010)
    return min(tables, key=lambda t: sum(scores(case, {**short, "filter": t}, s)[0] for s in seeds))


if __name__ == "__main__":
    print("| Problem | N | Filter | RMSE | Spread / RMSE | CRPS | Lost | Cost |")
    for label, case, members, changes, tables in PROBLEMS:
        if sys.argv[1:] and label not in sys.argv[1:]:
            continue
        settings, rows = {"prior.members": members, **changes}, []
        for table in tables:
            tuned = best(case, settings, table)
            rows.append(
                (
                    tuned,
                    np.array([scores(case, {**settings, "filter": tuned}, s) for s in range(20)]),
                )
            )
        for tuned, found in rows:
            rmse, spread, crps = found.mean(axis=0)[:3]
            cost = np.median(found[:, 3]) / np.median(rows[1][1][:, 3])
            keys = [f"{tuned[key]:g}" for key in ("inflation", "jitter") if key in tuned]
            print(
                f"| {label} | {members} | {' '.join([tuned['name'], *keys])} | {rmse:.3f} ± "
                f"{found[:, 0].std(ddof=1) / 20**0.5:.3f} | {spread / rmse:.2f} | {crps:.3f} | "
                f"{found[:, 4].sum():.0f} | {cost:.1f} |",
                flush=True,
            )
