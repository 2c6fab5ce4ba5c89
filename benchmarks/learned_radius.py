"""The table of docs/accuracy.md: the learned localisation beside the best fixed one.

The fixed half-width is chosen on seeds from 1000 on. Scores are means over seeds 0 to 19.
"""

import numpy as np

import dafilter as da

LORENZ = 2.5, 3.6, 5.1, 7.3, 10.3, 14.6, 20.6
# case, members, changes to the case, half-widths
PROBLEMS = [
    ("lorenz96", 7, {}, LORENZ),
    ("lorenz96", 10, {}, LORENZ),
    ("lorenz96", 20, {}, LORENZ),
    ("lorenz96-hard", 60, {"twin.cycles": 500}, LORENZ[:-1]),
    (
        "kuramoto-sivashinsky",
        10,
        {"twin.cycles": 2000, "twin.burn_in": 400},
        (10, 14, 20, 28, 40, 57),
    ),
]


def scores(case: str, settings: dict, localisation: float | str, seeds: range) -> np.ndarray:
    """(seed, 3): the RMSE, whether the run lost track, and the median half-width."""
    rows, step = [], {"name": "anchored", "localisation": localisation}
    for seed in seeds:
        try:
            run = da.run_case(
                case, settings | {"filter": step, "seed": seed, "output.ensembles": 0}
            )
        except da.DivergenceError:
            rows.append([np.inf, 1, np.nan])
            continue
        found = da.diagnostics.rmse_and_spread(run)
        half_width = run.localisation.median() if localisation == "auto" else localisation
        rows.append([found.rmse, found.rmse > 2 * found.spread, half_width])
    return np.array(rows, float)


if __name__ == "__main__":
    print("| Case | N | Learned: RMSE | Half-width | Lost | Best fixed: RMSE | Half-width | Lost |")
    for case, members, changes, half_widths in PROBLEMS:
        settings = {"prior.members": members, **changes}
        tuned = {x: scores(case, settings, x, range(1000, 1004))[:, 0].mean() for x in half_widths}
        both = (scores(case, settings, x, range(20)) for x in ("auto", min(tuned, key=tuned.get)))
        cells = (
            f"{s[:, 0].mean():.3f} | {np.nanmedian(s[:, 2]):.3g} | {s[:, 1].sum():.0f}"
            for s in both
        )
        print(f"| {case} | {members} | {' | '.join(cells)} |", flush=True)
