"""The time of a localised cycle with each filter, as a multiple of the LETKF's."""

import sys

from timing import best_times

import dafilter as da
import dafilter.filters
import dafilter.models
import dafilter.observations


def on_the_ring(names: list[str], cycles: int = 100) -> list[float]:
    """Lorenz-96 with N = 20, through `assimilate`."""
    model, filters = da.models.Lorenz96(), da.filters
    start = model.propagate(model.initial_state[None], 0, 50)[0]
    times = [0.05 * (k + 1) for k in range(cycles)]
    observed = da.observations.Identity(), da.observations.Gaussian(1.0)
    twin = da.simulate(model, *observed, start=start, times=times, seed=0)
    prior, common = (
        da.gaussian_ensemble(start, 0.1, 20, seed=0),
        {"localisation": 7.28, "inflation": 1.04},
    )
    steps = {
        "letkf": filters.LETKF(rotate=True, **common),
        "anchored": filters.AnchoredKME(localisation=7.28),
        "anchored, auto": filters.AnchoredKME(),
        "enkf": filters.EnKF(**common),
        "kakmed": filters.KAKMED(**common),
        "kmed": filters.KMED(**common),
        "mpf": filters.MPF(**common),
    }

    def run(name: str) -> None:
        result = da.assimilate(
            model, twin.observations, steps[name], prior, truth=twin.truth, seed=0
        )
        assert result.rmse_analysis[-20:].mean() < 0.6, name

    return [
        x / cycles for x in best_times(*(lambda name=name: run(name) for name in names), seconds=1)
    ]


def on_the_ocean(cycles: int = 10) -> list[float]:
    """The LETKF and the default, with the model's forecasts but without its spin-up."""
    model = da.models.QuasiGeostrophic()
    states = [
        model.propagate(
            da.gaussian_ensemble(model.initial_state, 1e-6, 2, seed=0).members[:1], 0, 3500
        )
    ]
    for _ in range(25):
        states.append(model.propagate(states[-1], 0, 50))
    observed = (
        da.observations.Subset([16641 * k // 300 for k in range(300)]),
        da.observations.Gaussian(4.0),
    )
    times, prior = [5.0 * (k + 1) for k in range(cycles)], [state[0] for state in states[1:]]
    seen = da.simulate(model, *observed, start=states[0][0], times=times, seed=0).observations
    steps = (
        da.filters.LETKF(localisation=18.2, inflation=1.04, rotate=True),
        da.filters.AnchoredKME(),
    )
    tasks = (
        lambda step=step: da.assimilate(model, seen, step, prior, seed=0, ensembles=0)
        for step in steps
    )
    return [x / cycles for x in best_times(*tasks, seconds=0)]


if __name__ == "__main__":
    print("| Filter | ms a cycle | Multiple of the LETKF |")
    names = sys.argv[1:] or ["letkf", "anchored", "anchored, auto", "enkf", "kakmed", "kmed", "mpf"]
    tables = [("Lorenz-96", names, on_the_ring(names))]
    tables += [] if sys.argv[1:] else [("ocean", ["letkf", "anchored, auto"], on_the_ocean())]
    for problem, labels, seconds in tables:
        for label, own in zip(labels, seconds, strict=True):
            print(f"| {problem}, {label} | {1e3 * own:.2f} | {own / seconds[0]:.1f} |")
