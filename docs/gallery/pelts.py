"""Calibrate a predator-prey model to the Hudson's Bay Company's pelts of 1900 to 1920."""

from importlib import resources

from matplotlib import pyplot
from scipy import stats

import dafilter as da
from dafilter import diagnostics, plots
from dafilter.observations import Identity, LogNormal, read_observations


class HareAndLynx(da.ODEModel):
    names = ("hare", "lynx")
    parameters = {"birth": 0.5, "predation": 0.03, "death": 0.8, "feeding": 0.03}
    dt = 0.02  # years

    @staticmethod
    def tendency(x, t, p):
        return x[0] * (p.birth - p.predation * x[1]), x[1] * (p.feeding * x[0] - p.death)


file = resources.files("dafilter.cases") / "lynx-hare.csv"
pelts = read_observations(file, Identity(), LogNormal(0.25), time="year", columns=["hare", "lynx"])
prior = dict.fromkeys(["birth", "death"], stats.lognorm(0.5, scale=0.8))
prior |= dict.fromkeys(["predation", "feeding"], stats.lognorm(0.7, scale=0.04))
prior |= dict.fromkeys(["hare", "lynx"], stats.lognorm(1.0, scale=10))  # in 1900, in thousands
result = da.calibrate(prior, pelts, model=HareAndLynx(), runs=1000, seed=0)

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
plots.fit(result, "hare", ax=axes[0])
plots.fit(result, "lynx", ax=axes[1])
figure.savefig("pelts.png", dpi=100)
plots.pairs(result).savefig("pelts-pairs.png", dpi=70)

assert not diagnostics.verdicts(result)
