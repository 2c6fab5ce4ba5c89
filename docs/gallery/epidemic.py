"""Follow an epidemic from its weekly case counts, while its contact rate changes."""

import numpy as np
from matplotlib import pyplot
from scipy import stats

import dafilter as da
from dafilter import plots
from dafilter.filters import AnchoredKME
from dafilter.observations import Named, NegativeBinomial

PEOPLE = 1e6


class Epidemic(da.ODEModel):
    names, output_names = ("susceptible", "exposed", "infectious"), ("reports",)
    log_transform = True
    parameters = {"contact": 0.3}
    dt = 0.25  # days

    @staticmethod
    def tendency(x, t, p):
        infections, onsets = p.contact * x[0] * x[2] / PEOPLE, x[1] / 3
        return -infections, infections - onsets, onsets - x[2] / 5, 0.3 * onsets  # 30% are reported


# Made-up data. In week 8 a lockdown cuts the contact rate, and in week 14 it is eased.
weeks, contact = 7.0 * np.arange(1, 21), np.repeat([0.42, 0.14, 0.27], [7, 6, 7])
state, daily = np.array([[PEOPLE, 40, 40]]), []
for day, rate in enumerate(contact.repeat(7)):
    end = Epidemic(contact=rate).propagate(state, day, day + 1)
    state, daily = end[:, :3], [*daily, end[0, 3]]
error = NegativeBinomial(50)
counts = error.sample(
    np.reshape(daily, (-1, 7)).sum(axis=1, keepdims=True), np.random.default_rng(0)
)

model = da.Estimating(
    Epidemic(), {"contact": stats.lognorm(0.4, scale=0.3)}, drift={"contact": 0.01}
)
seen = da.Observations(weeks, counts, Named(model, ["reports"]), error, span=7, statistic="sum")
prior = np.exp(da.gaussian_ensemble(np.log([PEOPLE, 30, 30]), [1e-6, 1, 1], 200, seed=1).members)
run = da.assimilate(model, seen, AnchoredKME(), prior, lag=3, forecast_times=[147, 154], seed=2)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
plots.trajectory(run, "reports", ax=left).set(ylabel="reports a day", xlabel="day", ylim=(0, 2000))
plots.trajectory(run, "contact", ax=right).set(ylabel="contact rate", xlabel="day", ylim=(0, 0.9))
truth = right.stairs(contact, [0, *weeks], baseline=None, color="k", label="truth")
left.legend(frameon=False, loc=(0.48, 0.52))
right.legend(handles=[truth], frameon=False)
figure.savefig("epidemic.png", dpi=100)

found = run.smoothed_mean.sel(state_name="contact", time=weeks).values
assert np.median(abs(found / contact - 1)) < 0.25
