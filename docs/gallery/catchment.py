"""Forecast a river's flow one day ahead, from uncertain rain and a gauge."""

import numpy as np
from matplotlib import pyplot

import dafilter as da
from dafilter import diagnostics
from dafilter.filters import AnchoredKME
from dafilter.observations import LogNormal, Named

MM_A_DAY = 1.783e6 / 86400  # in litres a second, over 1.783 km²


class Hymod(da.AdditiveNoiseModel):
    names = ("soil", "slow", "quick1", "quick2", "quick3")
    output_names = ("discharge",)
    units = ("mm",) * 5 + ("l s-1",)
    bounds = dict.fromkeys(names, (0, None)) | {"soil": (0, 352)}  # the soil is then full
    parameters = {
        "capacity": 412.0,
        "shape": 0.17,
        "split": 0.81,
        "slow_rate": 0.04,
        "quick_rate": 0.56,
    }
    dt = 1.0

    def propagate(self, members, t0, t1):
        p = self.parameters
        soil, slow, *quick = members.T
        power, full = 1 + p["shape"], p["capacity"] / (1 + p["shape"])
        discharge = np.zeros(len(members))
        for day in np.arange(t0, t1 - 0.5):
            weather = self.forcing.at(day)
            level = 1 - np.clip(1 - soil / full, 0, 1) ** (1 / power)
            wet = full * (1 - np.clip(1 - level - weather["rain"] / p["capacity"], 0, 1) ** power)
            spill = np.maximum(soil + weather["rain"] - wet, 0)
            soil = np.maximum(wet * (1 - weather["evaporation"] / full), 0)
            slow, base = drained(slow + (1 - p["split"]) * spill, p["slow_rate"])
            flow = p["split"] * spill
            for k in range(3):
                quick[k], flow = drained(quick[k] + flow, p["quick_rate"])
            discharge = (base + flow) * MM_A_DAY
        return np.column_stack([soil, slow, *quick, discharge])


def drained(store, rate):
    return (1 - rate) * store, rate * store


if __name__ == "__main__":
    # Made-up data. The rain that fell is known only to within 30%.
    rng, days, model = np.random.default_rng(0), np.arange(121.0), Hymod()
    rain = rng.exponential(9, len(days)) * (rng.random(len(days)) < 0.3)
    weather, start = {"rain": rain, "evaporation": np.full(len(days), 1.5)}, [150, 5, 0.4, 0.4, 0.4]
    fallen = weather | {"rain": rain * rng.lognormal(0, 0.3, len(days))}
    model.forcing = da.Forcing(days, fallen, interpolation="previous")
    gauge = Named(model, ["discharge"]), LogNormal(0.05)
    seen = da.simulate(model, *gauge, start=start, times=days[1:], seed=1).observations

    perturb = {"rain": {"factor": 0.3}}
    model.forcing = da.Forcing(days, weather, interpolation="previous", perturb=perturb)
    prior = start * rng.lognormal(0, 0.3, (60, 5))
    run = da.assimilate(model, seen, AnchoredKME(), prior, open_loop=True, seed=2)

    flow, measured = run.sel(state_name="discharge"), run.observation[:, 0]
    figure, ax = pyplot.subplots(figsize=(10, 3.2), layout="constrained")
    band = flow.forecast_ensemble.quantile([0.05, 0.95], "member")
    ax.fill_between(run.time, *band, alpha=0.25, label="90% of the forecast")
    ax.plot(run.time, flow.forecast_mean, label="one-day forecast")
    ax.plot(run.time, measured - run.open_loop_innovation[:, 0], "--", label="without the gauge")
    ax.plot(run.time, measured, "k.", markersize=4, label="gauge")
    ax.set(xlabel="day", ylabel="discharge (l/s)")
    ax.legend(frameon=False, ncols=2)
    figure.savefig("catchment.png", dpi=100)

    assert diagnostics.skill(run).skill_over_open_loop.sel(group="assimilated") > 0.3
