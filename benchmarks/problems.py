"""Filtering problems beyond Lorenz twins with Gaussian errors.

The default filter was developed on these, with seeds from 1000 on.
"""

from dataclasses import dataclass

import numpy as np

import dafilter as da
from dafilter.models import LinearModel, Lorenz63, Lorenz96
from dafilter.observations import (
    Function,
    Gaussian,
    Identity,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Poisson,
    StudentT,
    Subset,
)


@dataclass
class Problem:
    """`localisation` is given to the default and its rivals alike."""

    model: da.ForecastModel
    operator: da.ObservationOperator
    error: da.ErrorLaw
    start: object
    variance: object
    interval: float
    cycles: int
    members: int
    localisation: float | None = None
    true_model: da.ForecastModel | None = None


class DoubleWell(da.ForecastModel):
    """Euler-Maruyama, so a member thrown beyond |x| of about 4.5 overflows."""

    names = ("x",)

    def advance(self, members, t0, t1, rng):
        x, h = members.copy(), (t1 - t0) / 20
        for _ in range(20):
            x += h * 4 * x * (1 - x * x) + 0.8 * h**0.5 * rng.standard_normal(x.shape)
        return x


class Growth(da.AdditiveNoiseModel):
    """Kitagawa (1996)."""

    names = ("x",)

    def propagate(self, members, t0, t1):
        return members / 2 + 25 * members / (1 + members**2) + 8 * np.cos(1.2 * t1)


class Ricker(da.ForecastModel):
    """Wood (2010), in logarithms."""

    names = ("log_population",)

    def advance(self, members, t0, t1, rng):
        noise = 0.3 * rng.standard_normal(members.shape)
        return 3.8 + members - np.exp(np.minimum(members, 6)) + noise


class Pendulum(da.ODEModel):
    names = ("angle", "speed")

    @staticmethod
    def tendency(x, t, p):
        return x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1]


class Catchment(da.ForecastModel):
    """A nonlinear store that each member fills with its own guess of the rain."""

    names = ("store", "flow")
    bounds = (0.01, None)
    RAIN = np.random.default_rng(0).gamma(0.25, 12, 1000)

    def advance(self, members, t0, t1, rng):
        store = members[:, 0] + self.RAIN[int(t0)] * rng.lognormal(0, 0.6, len(members))
        flow = store * (1 - (1 + (store / 70) ** 4) ** -0.25)
        return np.column_stack([store - flow, flow + 0.01])


class Epidemic(da.ForecastModel):
    """Seasonal SIRS by binomial draws, in thousands of people."""

    names = ("susceptible", "infected")
    bounds = (0, 20)

    def advance(self, members, t0, t1, rng):
        s, i = np.rint(1000 * members.T).astype(int)
        contact = 0.9 * (1 + 0.3 * np.sin(t0 / 8)) * rng.lognormal(0, 0.15, len(s))
        infections = rng.binomial(s, -np.expm1(-contact * (i + 5) / 20_000))
        waning = rng.binomial(np.maximum(20_000 - s - i, 0), 0.03)
        return (
            np.column_stack([s - infections + waning, i + infections - rng.binomial(i, 0.4)]) / 1000
        )


class Volatility(da.ErrorLaw):
    """Returns whose log-variance is the prediction: the observation is nowhere near it."""

    def negative_log_density(self, y, predicted):
        return 0.5 * (y**2 * np.exp(-predicted) + predicted + np.log(2 * np.pi))

    def variance(self, predicted):
        return np.exp(predicted)

    def sample(self, predicted, rng):
        return np.exp(predicted / 2) * rng.standard_normal(predicted.shape)


class VanDerPol(da.ODEModel):
    names = ("x", "v")
    parameters = {"mu": 2.0}

    @staticmethod
    def tendency(x, t, p):
        return x[1], p.mu * (1 - x[0] ** 2) * x[1] - x[0]


class Rain(da.ForecastModel):
    """A puddle that showers fill and that dries out wholly in between."""

    names = ("depth",)
    bounds = (0, None)

    def advance(self, members, t0, t1, rng):
        showers = (rng.random(members.shape) < 0.15) * rng.gamma(2, 1, members.shape)
        return np.maximum(0.8 * members - 0.3, 0) + showers


class Patchy(da.ODEModel):
    """Lorenz-96 whose forcing is too weak on a quarter of the ring."""

    size, dt, positions = 40, 0.05, da.Space(np.arange(40), period=40)

    @staticmethod
    def tendency(x, t, p):
        slope = np.empty(40)
        for k in range(40):
            slope[k] = (x[(k + 1) % 40] - x[k - 2]) * x[k - 1] - x[k] + (5.0 if k < 10 else 8.0)
        return slope


def ring(forcing=8.0):
    return Lorenz96(size=40, dt=0.05, F=forcing)


def advection(size):
    """A tracer that is carried round a ring, mixed, and fed by smooth noise."""
    shift = [np.roll(np.eye(size), k, axis=0) for k in range(3)]
    apart = abs((np.arange(size) - np.arange(size)[:, None] + size // 2) % size - size // 2)
    noise = 0.05 * (0.99 * np.exp(-((apart / 4) ** 2)) + 0.01 * np.eye(size))
    model = LinearModel(0.99 * (0.1 * shift[0] + 0.8 * shift[1] + 0.1 * shift[2]), noise=noise)
    model.positions = da.Space(np.arange(size), period=size)
    return model


RING = ring().propagate(8 + np.sin(3.0 * np.arange(40) ** 2)[None], 0, 20)[0]
EVEN = np.arange(0.0, 40, 2)
L63 = [1.5, -1.5, 25.5]
ROTATION = [[0.95, 0.2, 0, 0], [-0.2, 0.95, 0, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 0.99]]
SHIP = np.kron(np.eye(2), [[0.99, 1], [0, 0.9]])
COUNTS = Function(lambda x: 10 * np.exp(np.minimum(x, 8)))
LOGARITHMS = Function(lambda x: np.log(np.abs(x[:, ::2]) + 1e-9), positions=EVEN)
PHOTONS = Function(lambda x: 5 * np.exp(np.minimum(x, 30) / 3), positions=np.arange(40.0))
RANGES = Function(lambda x: np.hypot(x[:, :1] - [30, -20], x[:, 2:3] - [40, 50]))

# fmt: off
PROBLEMS = {
    "linear": Problem(LinearModel(ROTATION, noise=0.1), Subset([0, 2]), Gaussian(1.0),
                      [0.0] * 4, 1.0, 1, 600, 40),
    "double-well": Problem(DoubleWell(), Identity(), Gaussian(0.5), [1.0], 0.1, 0.5, 600, 50),
    "growth": Problem(Growth(noise=10.0), Function(lambda x: x * x / 20), Gaussian(1.0),
                      [0.0], 5.0, 1, 400, 100),
    "ricker": Problem(Ricker(), COUNTS, Poisson(), [1.0], 0.3, 1, 400, 100),
    "heavy-tails": Problem(Lorenz63(dt=0.01), Identity(), StudentT(1.0, 2), L63, 2.0, 0.2, 600, 40),
    "wrong-forcing": Problem(ring(6.0), Identity(), Gaussian(1.0),
                             RING, 1.0, 0.05, 600, 20, 5.0, ring()),
    "half-dark": Problem(ring(7.0), Subset(range(20)), Gaussian(0.25),
                         RING, 1.0, 0.05, 600, 20, 5.0, ring()),
    "logarithms": Problem(ring(), LOGARITHMS, Gaussian(0.01), RING, 1.0, 0.05, 600, 40, 5.0),
    "pendulum": Problem(Pendulum(noise=[1e-4, 0.05]), Function(lambda x: np.sin(x[:, :1])),
                        Gaussian(0.1), [1.5, 0.0], 0.1, 0.1, 500, 30),
    "catchment": Problem(Catchment(), Subset([1]), LogNormal(0.1),
                         [45.0, 2.0], [9.0, 0.04], 1, 500, 50),
    "volatility": Problem(LinearModel([[0.95]], noise=0.15), Identity(), Volatility(),
                          [0.0], 1.0, 1, 600, 50),
    "advection": Problem(advection(100), Subset(range(0, 100, 10)), Gaussian(0.1),
                         np.zeros(100), 0.5, 1, 400, 20, 8.0),
    "wrong-lorenz": Problem(Lorenz63(dt=0.01, rho=25.0), Subset([0, 2]), Gaussian(1.0),
                            L63, 2.0, 0.1, 600, 20, None, Lorenz63(dt=0.01)),
    "patchy": Problem(Patchy(), Identity(), Gaussian(1.0), RING, 1.0, 0.05, 600, 20, 5.0, ring()),
    "photons": Problem(ring(), PHOTONS, Poisson(), RING, 1.0, 0.1, 400, 20, 5.0),
    "puddle": Problem(Rain(), Identity(), Gaussian(0.25), [1.0], 0.25, 1, 600, 60),
    "epidemic": Problem(Epidemic(), Function(lambda x: 100 * x[:, 1:] + 0.1), NegativeBinomial(20),
                        [12.0, 0.3], [1.0, 0.005], 1, 400, 60),
    "ship": Problem(LinearModel(SHIP, noise=[0.01, 0.1] * 2), RANGES, StudentT(0.5, 3),
                    [0.0] * 4, 1.0, 1, 500, 60),
    "oscillator": Problem(VanDerPol(mu=1.5, noise=0.01), Subset([0]), Laplace(0.3),
                          [2.0, 0.0], 0.1, 0.5, 500, 30, None, VanDerPol()),
    "spiky-ring": Problem(ring(), Subset(range(0, 40, 2)), StudentT(0.5, 3),
                          RING, 1.0, 0.1, 500, 15, 4.0),
}
# fmt: on
