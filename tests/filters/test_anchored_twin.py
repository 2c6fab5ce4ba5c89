"""The default filter does what its page says: a plain NumPy twin gets the same members.

In every cycle both get the real filter's forecast and the same random numbers, so that chaos cannot
part them. For the same reason the twin takes over the real cloud, once it has been found to agree.
All else that they learn, each keeps for itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from anchored_twin import CLOUD, AdaptiveTwin, AnchoredTwin, Cloud, Cycle, Distances
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import ETKF, AnchoredKME
from dafilter.observations import Gaussian, Subset


def runge_kutta(tendency, x, dt, steps):
    for _ in range(steps):
        first = tendency(x)
        second = tendency(x + dt / 2 * first)
        third = tendency(x + dt / 2 * second)
        fourth = tendency(x + dt * third)
        x = x + dt / 6 * (first + 2 * second + 2 * third + fourth)
    return x


def lorenz63(states):
    def tendency(states):
        x, y, z = states.T
        return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return runge_kutta(tendency, states, 0.03, 5)


def lorenz96(states):
    def tendency(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    return runge_kutta(tendency, states, 0.05, 2)


def rotation(states):
    return states @ np.array([[0.8, 0.5, 0.0], [-0.5, 0.8, 0.0], [0.1, 0.0, 0.9]])


def bent(states):
    """Each component on its own, so that an unobserved one is tied to no sensor."""
    return 0.9 * states + 0.3 * np.sin(states)


def smoothing(states):
    """It correlates components that lie far apart."""
    return 1.3 * bent((states + np.roll(states, 1, 1) + np.roll(states, -1, 1)) / 3)


def with_a_constant(model):
    return lambda states: np.column_stack([model(states[:, :-1]), states[:, -1]])


def with_a_forcing(states):
    """The last component is a constant, which drives the others."""
    return np.column_stack([bent(states[:, :-1]) + 0.3 * states[:, -1:], states[:, -1]])


def with_a_store(states):
    """The second component hardly changes, and feeds the first."""
    tank, store = states.T
    return np.column_stack([0.5 * tank + 0.2 * store, store + 0.01 * np.sin(7 * store)])


@dataclass
class Problem:
    """The components lie on a ring, and each sensor lies on the one that it reads."""

    model: Callable
    start: list
    members: int
    read: list
    cycles: int = 8
    error_variance: float = 1.0
    reads_squares: bool = False
    noise: float = 0.0  # its variance
    is_noise_known: bool = True
    drift: float = 0.0  # of the truth in each cycle, of which the model knows nothing
    gross: dict = field(default_factory=dict)  # by cycle, what is added to the first sensor
    missing: float = 0.0  # the chance for each sensor but the first
    skewed: bool = False  # the prior

    def operator(self, states):
        if self.reads_squares:
            return states[:, self.read] ** 2
        return states[:, self.read]

    def distances(self):
        size = len(self.start)
        gaps = abs(np.arange(size)[:, None] - np.arange(size))
        apart = np.minimum(gaps, size - gaps).astype(float)
        return Distances(apart, apart[:, self.read], apart[np.ix_(self.read, self.read)])

    def prior(self, rng):
        shape = (self.members, len(self.start))
        if self.skewed:
            return self.start + rng.exponential(size=shape) ** 2 / 2
        return self.start + rng.standard_normal(shape)

    def observed(self, truth, number, rng):
        y = self.operator(truth)[0] + rng.normal(0, self.error_variance**0.5, len(self.read))
        y[0] += self.gross.get(number, 0)
        y[1:][rng.random(len(y) - 1) < self.missing] = np.nan
        return y

    def cycle(self, origin, y, rng):
        quiet = self.model(origin)
        members = quiet + rng.normal(0, self.noise**0.5, quiet.shape)
        return Cycle(
            members=members,
            origin=origin,
            noise_free=quiet if self.is_noise_known else members,
            noise_variance=self.noise * self.is_noise_known,
            operator=self.operator,
            is_declared_linear=not self.reads_squares,
            error_variance=self.error_variance,
            y=y,
        )


def real_analysis(problem, cycle, step, space, memory, seed):
    prior = da.Ensemble(cycle.members.copy(), space=space, memory=memory, origin=cycle.origin)
    if cycle.noise_variance:
        prior.noise_free = cycle.noise_free
        prior.noise_covariance = np.array(cycle.noise_variance)
    operator = problem.operator if problem.reads_squares else Subset(problem.read)
    likelihood = da.Likelihood(operator, Gaussian(cycle.error_variance), cycle.y)
    return da.update(prior, likelihood, step, seed=np.random.default_rng(seed))


def cycles_side_by_side(problem, step, twin):
    """Assert that the members agree in each cycle, and yield the real filter's analysis."""
    rng = np.random.default_rng(0)
    size = len(problem.start)
    space = da.Space(np.arange(size), period=size)
    truth = np.array([problem.start], float)
    members = problem.prior(rng)
    memory = {}
    for number in range(problem.cycles):
        truth = problem.model(truth) + rng.normal(problem.drift, problem.noise**0.5, size)
        cycle = problem.cycle(members, problem.observed(truth, number, rng), rng)
        analysis = real_analysis(problem, cycle, step, space, memory, number)
        members = analysis.ensemble.members
        memory = analysis.ensemble.memory
        expected = twin.analyse(cycle, np.random.default_rng(number))
        gap = abs(members - expected) / members.std(axis=0)
        assert gap.max() < 1e-6, f"in cycle {number}, which reached {sorted(twin.reached)}"
        yield analysis


def take_over_cloud(twin, ensemble):
    cloud = Cloud(ensemble.memory["anchored_points"], ensemble.memory["anchored_weights"])
    assert_allclose(twin.cloud.points, cloud.points, atol=1e-6)
    assert_allclose(twin.cloud.weights, cloud.weights, atol=1e-8)
    twin.cloud = cloud
    twin.starts = ensemble.members


def assert_alike(problem, localisation, steps):
    twin = AnchoredTwin(localisation, problem.distances())
    reached = set()
    for analysis in cycles_side_by_side(problem, AnchoredKME(localisation=localisation), twin):
        seen = analysis.diagnostics
        assert seen["form"] == twin.form
        assert seen["doubted"] == twin.doubted
        assert_allclose(seen["non_gaussianity"], twin.index)
        assert_allclose(seen["weighted_share"], twin.weighted_share)
        if localisation == "auto":
            assert_allclose(seen["localisation"], twin.half_width)
        if twin.form == CLOUD:
            take_over_cloud(twin, analysis.ensemble)
        reached |= twin.reached
    assert steps <= reached


RING = list(8 * np.sin(np.arange(16.0) ** 2))
LINEAR = Problem(rotation, [1, 0, 2], members=12, read=[0, 2])
SMALL = Problem(lorenz63, [1.5, -1.5, 25], members=20, read=[0, 1, 2], error_variance=2)
LARGE = Problem(lorenz96, RING, members=10, read=list(range(0, 16, 2)))
WITH_CONSTANT = Problem(with_a_constant(bent), [1, 0, 2], members=20, read=[0, 1], drift=0.5)

UNLOCALISED = {
    "exact": (LINEAR, {"exact"}),
    "exact, with gross innovations": (
        replace(LINEAR, gross={0: 30, 3: 50, 6: -40, 7: -40}),
        {"exact", "ensemble", "doubted", "believed"},
    ),
    "a wrong linear model": (
        replace(LINEAR, drift=2, cycles=16),
        {"exact", "alarm", "ensemble", "take off"},
    ),
    "fewer members than components": (LARGE, {"ensemble", "take off"}),
    "too few members for a cloud": (replace(SMALL, members=8), {"ensemble"}),
    "three members": (replace(SMALL, members=3), {"ensemble"}),
    "weights": (
        Problem(with_a_forcing, [0, 0, 0], members=60, read=[0], error_variance=4, skewed=True),
        {"weights"},
    ),
    "an uninformed constant": (WITH_CONSTANT, {"own values"}),
    "a weakly informed constant": (
        replace(WITH_CONSTANT, model=with_a_forcing, cycles=20),
        {"partial share"},
    ),
    "a constant that is inflated beyond its prior": (
        replace(WITH_CONSTANT, model=with_a_forcing, drift=4, error_variance=300),
        {"ceiling"},
    ),
    "a moving component that is inflated beyond its widest forecast": (
        Problem(with_a_store, [0, 0], members=6, read=[0], drift=4, error_variance=3, cycles=40),
        {"ceiling"},
    ),
    "a spread that was always too small": (
        Problem(with_a_store, [0, 0], members=6, read=[0], drift=90, error_variance=300, cycles=40),
        {"raised ceiling"},
    ),
    "a cloud": (SMALL, {"cloud", "carried", "resampling", "weights kept"}),
    "a cloud of over 100 members": (replace(SMALL, members=110, cycles=4), {"carried"}),
    "a cloud with known noise": (replace(SMALL, noise=0.3), {"carried", "known noise"}),
    "a cloud with the model's own noise": (
        replace(SMALL, noise=0.1, is_noise_known=False),
        {"fall back"},
    ),
    "a cloud with a gross innovation": (
        replace(SMALL, gross={4: 60}, cycles=8),
        {"cloud", "doubted", "ensemble"},
    ),
    "a cloud with a wrong model": (
        Problem(bent, [1, 0], members=20, read=[0], drift=0.7, noise=0.05, cycles=60),
        {"jump", "alarm", "inflated cloud", "withheld cloud"},
    ),
    "a cloud with sharp sensors": (
        replace(SMALL, error_variance=0.01, noise=0.3),
        {"Kalman finish"},
    ),
    "a cloud with two modes": (
        Problem(bent, [0.5, 0], 30, [0], 5, error_variance=0.003, reads_squares=True, noise=0.1),
        {"stages", "several modes"},
    ),
}

LOCALISED = {
    "a fixed half-width": (LARGE, 2.0, {"ensemble", "take off"}),
    "missing sensors": (replace(LARGE, missing=0.4), 1.2, {"ensemble"}),
    "a gross innovation": (replace(LARGE, gross={5: 60}), 2.0, {"doubted"}),
    "weights": (replace(LARGE, members=40, skewed=True, error_variance=4), 1.2, {"weights"}),
    "a constant": (replace(LARGE, model=with_a_constant(lorenz96)), 2.0, {"own values"}),
    "a useless model": (replace(LARGE, model=bent, drift=10), 2.0, {"highest factor"}),
    "auto": (replace(LARGE, cycles=16), "auto", {"learned half-width"}),
    "auto, with missing sensors": (replace(LARGE, missing=0.3), "auto", {"learned half-width"}),
    "auto, with a skewed forecast": (
        replace(LARGE, members=40, skewed=True, error_variance=4),
        "auto",
        {"narrowing", "weights"},
    ),
    "auto, with dense and sharp sensors": (
        Problem(smoothing, RING, members=6, read=list(range(16)), error_variance=0.1, noise=0.01),
        "auto",
        {"limit"},
    ),
    "auto, with a linear model": (LINEAR, "auto", {"exact"}),
}


@pytest.mark.parametrize("name", UNLOCALISED)
def test_without_localisation(name):
    problem, steps = UNLOCALISED[name]
    assert_alike(problem, "none", steps)


@pytest.mark.parametrize("name", LOCALISED)
def test_with_localisation(name):
    assert_alike(*LOCALISED[name])


def test_adaptive_inflation_around_the_etkf():
    problem = replace(WITH_CONSTANT, model=with_a_forcing, start=[1, 0, 0, 2], cycles=70)
    twin = AdaptiveTwin()
    reached = set()
    for _ in cycles_side_by_side(problem, ETKF(inflation="adaptive"), twin):
        reached |= twin.reached
    assert reached == {"inflation", "withheld inflation", "take off"}
