"""A stochastic population's posterior, beside particle MCMC from Chopin's `particles`.

The model is Ricker's, in logarithms and with Poisson counts, as in Wood (2010). Only the sampler of
`particles` is used, so `make scores` installs it without its dependencies.
"""

import sys

import numpy as np
from scipy import stats

import dafilter as da
from dafilter.filters import ParticleFilter
from dafilter.observations import Function, Poisson

# The mean and the deviation of each normal prior.
PRIORS = {"log_growth": (3.5, 0.7), "log_noise": (-2.0, 1.2), "log_scale": (2.3, 0.5)}
START = 1.0, 0.5
COUNT = 50


class Ricker(da.AdditiveNoiseModel):
    names, parameters = ("log_population",), {"log_growth": 3.8}

    def propagate(self, members, t0, t1):
        return self.parameters["log_growth"] + members - np.exp(np.minimum(members, 6))


def counts():
    operator = Function(lambda x: 10 * np.exp(x))
    times = np.arange(COUNT)
    keys = {"start": [START[0]], "times": times, "model_noise": True, "seed": 1}
    return da.simulate(Ricker(noise=0.09), operator, Poisson(), **keys).observations.values[:, 0]


def ours(y, seed):
    priors = {name: stats.norm(*PRIORS[name]) for name in ("log_growth", "log_scale")}
    priors["noise"] = stats.lognorm(PRIORS["log_noise"][1], scale=np.exp(PRIORS["log_noise"][0]))
    seen = da.Observations(
        range(COUNT), y, lambda x, p: np.exp(np.minimum(x + np.c_[p.log_scale], 20)), Poisson()
    )
    start = da.gaussian_ensemble([START[0]], START[1] ** 2, 1000, method="sobol", seed=seed)
    step = ParticleFilter(jitter=0)
    result = da.calibrate(priors, seen, model=Ricker(), start=start, step=step, seed=seed)
    growth, scale, noise = result.posterior.values.T
    return np.column_stack([growth, np.log(noise), scale]), result


def theirs(y, steps):
    from particles import distributions as laws
    from particles import mcmc, state_space_models

    class Model(state_space_models.StateSpaceModel):
        def PX0(self):
            return laws.Normal(*START)

        def PX(self, t, xp):
            mean = self.log_growth + xp - np.exp(np.minimum(xp, 6))
            return laws.Normal(mean, np.exp(self.log_noise / 2))

        def PY(self, t, xp, x):
            return laws.Poisson(np.exp(x + self.log_scale) + 1e-12)

    class Prior(laws.StructDist):
        def logpdf(self, theta):  # NumPy no longer takes an array of one value for a number
            return super().logpdf(theta).item()

    np.random.seed(0)  # noqa: NPY002 (it draws from the global generator)
    prior = Prior({name: laws.Normal(*given) for name, given in PRIORS.items()})
    first = np.array([(3.8, -2.4, 2.3)], prior.dtype)
    keys = {"theta0": first, "rw_cov": 0.01 * np.eye(3), "niter": steps, "Nx": 600}
    chain = mcmc.PMMH(ssm_cls=Model, prior=prior, data=y, **keys)
    chain.run()
    return np.column_stack([chain.chain.theta[name][steps // 10 :] for name in PRIORS])


if __name__ == "__main__":
    y = counts()
    steps = int(sys.argv[1]) if sys.argv[1:] else 20_000
    chain = theirs(y, steps)
    mean, sd = chain.mean(axis=0), chain.std(axis=0)
    halves = abs(np.subtract(*(half.mean(axis=0) for half in np.array_split(chain, 2)))) / sd
    print(
        f"{steps} steps: {mean.round(3)} ± {sd.round(3)}; its halves differ by {halves.max():.2f}"
    )
    for seed in range(5):
        members, result = ours(y, seed)
        shifts, ratios = (members.mean(axis=0) - mean) / sd, members.std(axis=0) / sd
        print(
            f"{result.attrs['runs']} passes: means off by {shifts.round(2)} deviations, spreads times "
            f"{ratios.round(2)}; discrepancy {result.discrepancy.item():.2f}",
            flush=True,
        )
