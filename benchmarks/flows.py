"""The chaotic flows of Gilpin's `dysts`, as filtering problems that nobody here chose.

Each is scaled to unit deviations. Its first two components are seen with a deviation of 0.3, three
times in each of its dominant periods. The 30 members start as the truth's nearest neighbours in an
earlier stretch of the orbit.
"""

import functools
import json
import sys
from pathlib import Path
from unittest.mock import MagicMock

import numba
import numpy as np

import dafilter as da
from dafilter.observations import Gaussian, Subset

sys.modules["dysts.utils"] = MagicMock()  # it imports a forecasting stack that is not needed here
from dysts import flows  # noqa: E402

FACTS = json.loads((Path(flows.__file__).parent / "data/chaotic_attractors.json").read_text())
NAMES = sorted(
    name
    for name, facts in FACTS.items()
    if not any(facts[key] for key in ("delay", "nonautonomous", "unbounded_indices", "hamiltonian"))
    and len(facts["initial_conditions"]) <= 6
    and all(np.isscalar(value) for value in facts["parameters"].values())
)
STEPS = 60  # of RK4 in a cycle
CYCLES = 300
BURN_IN = 50


def integrator(name: str):
    """A compiled function (members, span, steps) → members."""
    facts = FACTS[name]
    rhs = getattr(flows, name)._rhs  # noqa: SLF001
    rhs = numba.njit(getattr(rhs, "py_func", rhs), error_model="numpy")
    state = [f"x[{k}]" for k in range(len(facts["initial_conditions"]))]
    parameters = [repr(float(value)) for _, value in sorted(facts["parameters"].items())]
    arguments = ", ".join([*state, "0.0", *parameters])
    slope = numba.njit(eval(f"lambda x: rhs({arguments})", {"rhs": rhs}))

    @numba.njit(error_model="numpy")
    def integrate(members, span, steps):
        result = members.copy()
        h = span / steps
        stage = np.empty(members.shape[1])
        total = np.empty(members.shape[1])
        for x in result:
            for _ in range(steps):
                for i in range(len(x)):
                    stage[i] = x[i]
                    total[i] = 0.0
                for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                    k = slope(stage)
                    for i in range(len(x)):
                        total[i] += weight * k[i]
                        stage[i] = x[i] + reach * h * k[i]
                for i in range(len(x)):
                    x[i] += h / 6 * total[i]
        return result

    return integrate


class Flow(da.AdditiveNoiseModel):
    def __init__(self, integrate, scale: np.ndarray) -> None:
        super().__init__()
        self.size = len(scale)
        self._integrate = integrate
        self._scale = scale

    def propagate(self, members, t0, t1):
        return self._integrate(members * self._scale, t1 - t0, STEPS) / self._scale


@functools.cache
def flow(name: str) -> tuple[Flow, float, np.ndarray] | None:
    """The model, its interval and an orbit. None if it fails to compile, is stiff, or comes to rest."""
    integrate = integrator(name)
    interval = FACTS[name]["period"] / 3
    states = [np.array([FACTS[name]["initial_conditions"]], float)]
    try:
        for _ in range(3000):
            states.append(integrate(states[-1], interval, STEPS))
    except numba.TypingError:
        return None
    orbit = np.concatenate(states)
    scale = orbit.std(axis=0)
    keeps_moving = (orbit[-500:].std(axis=0) > 0.3 * scale).all()
    error = abs(integrate(orbit[:-1], interval, 2 * STEPS) - orbit[1:]) / scale
    if not (keeps_moving and error.max() < 0.01):
        return None
    return Flow(integrate, scale), interval, orbit / scale


def filtered(name: str, step: da.AnalysisStep, seed: int):
    """The run and its RMSE after the burn-in; None and infinity if it is lost."""
    model, interval, orbit = flow(name)
    rng = np.random.default_rng(seed)
    truth = orbit[rng.integers(2000, 2700) :][:CYCLES]
    prior = orbit[np.argsort(((orbit[:1900] - truth[0]) ** 2).sum(axis=1))[:30]]
    values = truth[:, :2] + 0.3 * rng.standard_normal((CYCLES, 2))
    seen = da.Observations(interval * np.arange(CYCLES), values, Subset([0, 1]), Gaussian(0.09))
    try:
        run = da.assimilate(model, seen, step, prior, seed=seed, ensembles=0)
    except da.DafilterError:
        return None, np.inf
    return run, np.sqrt(((run.analysis_mean.values - truth)[BURN_IN:] ** 2).mean())
