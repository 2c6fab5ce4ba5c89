"""ES-MDA with equal steps, as a user would write it: through public names alone."""

import numpy as np

import dafilter as da
from dafilter.calibration import Conclusion, Method
from dafilter.filters import EnKF
from dafilter.observations import Gaussian, Subset


class OutsideESMDA(Method):
    ends_with_runs = True

    def __init__(self, step=None, steps=4):
        self.step = step or EnKF()
        self.steps = steps

    def default_runs(self, problem):
        return problem.members * (self.steps + 1)

    def propose(self, problem, state, runs_left, rng):
        if not state:
            state["steps"] = 0
            return problem.prior.draw(problem.members, rng)
        if state["steps"] == self.steps or runs_left < problem.members:
            return None
        state["steps"] += 1
        return self.updated(problem, state, rng)[0]

    def absorb(self, problem, state, latent, predicted):
        state["latent"] = latent
        state["predicted"] = predicted

    def conclude(self, problem, state, rng):
        if state["steps"] == self.steps:
            return Conclusion(state["latent"], state["predicted"], is_simulated=True)
        return Conclusion(*self.updated(problem, state, rng))

    def updated(self, problem, state, rng):
        """One analysis of the parameters and their predictions, with inflated errors."""
        size = problem.prior.size
        variances = self.steps * problem.law_at(problem.prior.mean).variance(problem.y)
        predictions = Subset(range(size, size + len(problem.y)))
        likelihood = da.Likelihood(predictions, Gaussian(variances), problem.y)
        augmented = np.hstack([state["latent"], state["predicted"]])
        members = da.update(augmented, likelihood, self.step, seed=rng).ensemble.members
        return members[:, :size], members[:, size:]
