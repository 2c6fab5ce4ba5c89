"""The default filter leaves alone what the data do not inform, and is exact where it can be."""

import numpy as np
import pytest
from exact import moments, with_moments
from numpy.testing import assert_allclose, assert_array_equal
from problems import RING, ring
from scipy import stats

import dafilter as da
from dafilter import observations as obs
from dafilter.filters import ETKF, AnchoredKME
from dafilter.models import LinearModel, Lorenz63
from dafilter.observations import Function, Gaussian, Identity, Linear, Subset


def kalman_filter(prior, matrix, noise, H, R, values):
    """The means and spreads. The first observation is of the prior."""
    (mean, covariance), rows = moments(prior), []
    for cycle, y in enumerate(values):
        if cycle:
            mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise
        gain = np.linalg.solve(H @ covariance @ H.T + R, H @ covariance).T
        mean, covariance = mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance
        rows.append([mean, np.diag(covariance) ** 0.5])
    return np.swapaxes(rows, 0, 1)


def observed_walk(cycles, seed, drift=0.0):
    rng = np.random.default_rng(seed)
    values = (drift + rng.normal(size=cycles)).cumsum() + rng.normal(size=cycles)
    return da.Observations(range(cycles), values, Subset([0]), Gaussian(1.0))


@pytest.mark.parametrize("effect", [0.0, 0.01])
@pytest.mark.slow
def test_a_constant_follows_the_kalman_filter_for_ten_thousand_cycles(effect):
    matrix, noise = np.array([[1, effect], [0, 1.0]]), np.diag([1.0, 0])
    seen, prior = observed_walk(10_000, 0, 0.8 * effect), with_moments([0, 0], np.eye(2), 40)
    run = da.assimilate(
        LinearModel(matrix, noise=noise), seen, AnchoredKME(), prior, seed=0, ensembles=0
    )
    mean, spread = kalman_filter(prior, matrix, noise, np.eye(2)[:1], np.eye(1), seen.values)
    assert_allclose(run.analysis_mean, mean, atol=1e-6)
    assert_allclose(run.analysis_spread, spread, rtol=1e-6)
    assert run.exact.all()


def test_a_whole_linear_system_follows_it_too():
    rng = np.random.default_rng(1)
    matrix, H = 0.95 * np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=(2, 5))
    model, R = LinearModel(matrix, noise=0.2), np.array([[1, 0.4], [0.4, 0.5]])
    twin = da.simulate(
        model, Linear(H), Gaussian(R), start=np.zeros(5), times=range(300), model_noise=True, seed=1
    )
    prior = da.gaussian_ensemble(np.zeros(5), 1.0, 30, seed=2).members
    run = da.assimilate(model, twin.observations, AnchoredKME(), prior, seed=3)
    mean, spread = kalman_filter(prior, matrix, 0.2 * np.eye(5), H, R, twin.observations.values)
    assert_allclose(run.analysis_mean, mean, atol=1e-8)
    assert_allclose(run.analysis_spread, spread, rtol=1e-8)


class OwnNoise(da.ForecastModel):
    names = ("walk", "constant")

    def advance(self, members, t0, t1, rng):
        return members + rng.standard_normal(members.shape) * [1, 0]


class ChaosAndConstant(da.ForecastModel):
    names, lorenz = ("x", "y", "z", "constant"), Lorenz63(dt=0.01)

    def advance(self, members, t0, t1, rng):
        moved = self.lorenz.propagate(members[:, :3].copy(), t0, t1)
        return np.column_stack([moved, members[:, 3]])


@pytest.mark.parametrize(
    ("model", "start", "interval", "law"),
    [
        (OwnNoise(), [0, 0], 1, Gaussian(1.0)),
        (ChaosAndConstant(), [1.5, -1.5, 25.5, 0], 0.2, Gaussian(2.0)),
        pytest.param(
            ChaosAndConstant(),
            [1.5, -1.5, 25.5, 0],
            0.2,
            obs.StudentT(1.0, 3),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_uninformed_constant_keeps_its_prior_beside_any_model(model, start, interval, law):
    times, read = interval * np.arange(1, 2001), Subset(range(len(start) - 1))
    twin = da.simulate(model, read, law, start=start, times=times, model_noise=True, seed=0)
    prior = with_moments(start, np.eye(len(start)), 40)
    run = da.assimilate(model, twin.observations, AnchoredKME(), prior, seed=0, ensembles=0)
    assert 0.75 < run.analysis_spread[-1, -1] < 1.25
    assert abs(run.analysis_mean[-1, -1]) < 0.5


def test_an_uninformed_parameter_stays_uniform():
    walk = LinearModel([[1.0]], noise=1.0)
    walk.parameters = {"melt": 3.0}
    model, prior = (
        da.Estimating(walk, {"melt": stats.uniform(1, 5)}),
        with_moments([0], np.eye(1), 40),
    )
    run = da.assimilate(model, observed_walk(1000, 0), AnchoredKME(), prior, seed=0)
    assert stats.kstest(run.analysis_ensemble[-1, :, 1], stats.uniform(1, 5).cdf).statistic < 0.2


@pytest.mark.parametrize("size", [30.0, 1e4, 1e12])
def test_one_outlier_is_soon_forgotten(size):
    model, start = Lorenz63(dt=0.01), [1.5, -1.5, 25.5]
    twin = da.simulate(
        model, Identity(), Gaussian(2.0), start=start, times=0.1 * np.arange(1, 201), seed=0
    )
    values = twin.observations.values.copy()
    values[100, 0] += size
    seen = da.Observations(twin.observations.times, values, Identity(), Gaussian(2.0))
    prior = da.gaussian_ensemble(start, 2.0, 20, seed=0)
    run = da.assimilate(model, seen, AnchoredKME(), prior, truth=twin.truth, seed=0)
    assert run.doubted[100] == 1
    assert abs(run.analysis_ensemble).max() < 70
    assert run.rmse_analysis[130:].mean() < 0.6


def test_a_jump_that_lasts_is_believed():
    values = np.r_[np.zeros(50), np.full(50, 100.0)] + np.random.default_rng(0).normal(size=100)
    seen, prior = (
        da.Observations(range(100), values, Identity(), Gaussian(1.0)),
        with_moments([0], np.eye(1), 30),
    )
    run = da.assimilate(LinearModel([[1.0]], noise=0.1), seen, AnchoredKME(), prior, seed=0)
    assert abs(run.analysis_mean[65:] - 100).max() < 3


def test_sensors_that_each_read_the_whole_state_are_not_taken_for_chance():
    read = Linear(np.random.default_rng(0).standard_normal((30, 40)) / 40**0.5)
    twin = da.simulate(
        ring(), read, Gaussian(1.0), start=RING, times=0.05 * np.arange(1, 301), seed=0
    )
    prior = da.gaussian_ensemble(RING, 0.3, 24, seed=0)
    for step in (AnchoredKME(), ETKF(inflation="adaptive", rotate=True)):
        run = da.assimilate(ring(), twin.observations, step, prior, truth=twin.truth, seed=0)
        assert run.rmse_analysis[100:].mean() < 0.4


class Exchange(da.ForecastModel):
    size = 3

    def advance(self, members, t0, t1, rng):
        flows = 0.2 * np.sin(members) + rng.normal(size=members.shape) * [0.3, 0.03, 0.1]
        return members + flows - np.roll(flows, 1, axis=1)


@pytest.mark.parametrize("step", [AnchoredKME(), ETKF(inflation="adaptive")])
def test_a_conserved_total_stays_so(step):
    rng = np.random.default_rng(0)
    seen = da.Observations(range(200), rng.normal(3, 1, (200, 2)), Subset([0, 1]), Gaussian(0.1))
    run = da.assimilate(Exchange(), seen, step, 10 * rng.dirichlet([9, 9, 9], 30), seed=0)
    assert run.inflation.max() > 1.5  # and what is taken off again differs by component
    assert_allclose(run.analysis_ensemble.sum("state"), 10, rtol=1e-11)


def test_members_of_a_model_with_hidden_state_stay_in_their_rows():
    model = LinearModel(np.eye(2))
    model.has_hidden_state, prior = True, da.gaussian_ensemble([0, 0], 1, 100, seed=0)
    seen = da.Observations(range(5), np.zeros((5, 2)), Function(np.tanh), Gaussian(1e6))
    run = da.assimilate(model, seen, AnchoredKME(), prior, seed=0)
    assert_allclose(run.analysis_ensemble[-1], prior.members, atol=0.2)
    with pytest.warns(da.DafilterWarning, match="hidden state"):
        run = da.assimilate(model, seen, ETKF(rotate=True), prior, seed=0)
    assert_allclose(run.analysis_ensemble[-1], prior.members, atol=0.01)


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("y", [0.2, 4.0])
def test_a_mass_of_zeros_gets_its_posterior_weight(logged, y):
    rng, model = np.random.default_rng(0), LinearModel([[1.0]])
    members = np.where(rng.random((400, 1)) < 0.4, 0, rng.lognormal(1, 0.5, (400, 1)))
    model.log_transform, model.bounds = logged, (0, None)
    weights = stats.norm.pdf(y, members[:, 0], 1.0)
    likelihood = da.Likelihood(Identity(), Gaussian(1.0), [y])
    found = da.update(members, likelihood, AnchoredKME(), model=model, seed=0).ensemble.members[
        :, 0
    ]
    assert (found == 0).mean() == pytest.approx(
        np.average(members[:, 0] == 0, weights=weights), abs=0.04
    )
    assert found.mean() == pytest.approx(np.average(members[:, 0], weights=weights), abs=0.08)


class RandomModel(da.ForecastModel):
    def __init__(self, rng):
        self.size = int(rng.integers(1, 7))
        self.matrix, self.noise_size = (
            rng.normal(size=(self.size, self.size)),
            rng.choice([0, 0.1, 1]),
        )
        self.bounds = [None, (0, None), (0.01, 6)][rng.integers(3)]
        self.positions = np.arange(self.size) if rng.random() < 0.5 else None

    def advance(self, members, t0, t1, rng):
        shocks = self.noise_size * rng.standard_t(3, members.shape)
        return 1 + 0.5 * members + np.sin(members @ self.matrix) + shocks


LAWS = [
    Gaussian(1e-8),
    Gaussian(1.0),
    obs.StudentT(0.3, 2),
    obs.Laplace(0.5),
    obs.LogNormal(0.2),
    obs.Poisson(),
    obs.NegativeBinomial(3),
]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.one_in(3)
def test_random_models_laws_and_outliers_give_finite_members_inside_their_bounds(seed):
    rng = np.random.default_rng(seed)
    model, law, power = RandomModel(rng), LAWS[seed % len(LAWS)], rng.choice([0.5, 1, 2])
    lower, upper = model.bounds or (-np.inf, None)
    upper, read = upper or np.inf, rng.permutation(model.size)[: rng.integers(1, model.size + 1)]

    def operator(x):
        assert ((lower <= x) & (x <= upper)).all()
        return 0.1 + abs(x[:, read]) ** power

    values = law.sample(0.1 + rng.gamma(3, 1, (40, len(read))), rng)
    values[rng.random(values.shape) < 0.05] *= rng.choice([30, 10**4, 10**8])
    values[rng.random(values.shape) < 0.1] = np.nan
    seen = da.Observations(range(40), values, Function(operator, positions=read), law)
    prior = rng.uniform(0.5, 4, (rng.choice([3, 5, 12, 60]), model.size))
    members = da.assimilate(model, seen, AnchoredKME(), prior, seed=seed).analysis_ensemble.values
    assert np.isfinite(members).all()
    assert_array_equal(members, members.clip(lower, upper))


def test_weight_on_a_member_far_out_in_a_tail_does_not_throw_the_others():
    logs = np.log(np.random.default_rng(0).dirichlet([1, 1, 1], 40))
    likelihood = da.Likelihood(lambda x: np.exp(x[:, 0]), Gaussian(0.05**2), [0.95])
    posterior = da.update(logs, likelihood, AnchoredKME(), seed=0).ensemble
    assert (posterior.spread < 2.5 * logs.std(axis=0)).all()


class Seepage(da.AdditiveNoiseModel):
    """A tank that a large, slow store feeds a little."""

    size = 2

    def propagate(self, members, t0, t1):
        tank, store = members.T
        return np.c_[0.5 * tank + 0.1 * np.tanh(store), store + 1e-3 * np.sin(7 * store)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.one_in(3)
def test_inflation_for_a_wrong_model_does_not_pile_up_in_a_slow_store(seed):
    values = np.random.default_rng(seed).normal(0, 1.5, 400)  # five times the stated error
    seen = da.Observations(range(400), values, lambda x: x[:, :1], Gaussian(0.1))
    prior = da.gaussian_ensemble([0, 0], 1.0, 60, seed=seed)
    run = da.assimilate(Seepage(noise=[0.05, 0]), seen, AnchoredKME(), prior, seed=seed)
    assert run.local_inflation[200:, 0].mean() > 1.5
    assert run.analysis_spread[:, 1].max() < 10


def test_nor_in_the_slow_stores_of_a_localised_state():
    class Columns(Seepage):
        size = 24
        positions = da.Space(np.tile(np.arange(12.0), 2))

        def propagate(self, members, t0, t1):
            pairs = members.reshape(-1, 2, 12).transpose(0, 2, 1).reshape(-1, 2)
            moved = super().propagate(pairs, t0, t1)
            return moved.reshape(-1, 12, 2).transpose(0, 2, 1).reshape(members.shape)

    values = np.random.default_rng(0).normal(0, 1.5, (300, 12))
    seen = da.Observations(range(300), values, Subset(range(12)), Gaussian(0.1))
    prior = da.gaussian_ensemble(np.zeros(24), 1.0, 20, seed=0)
    model = Columns(noise=[0.05] * 12 + [0] * 12)
    for step in AnchoredKME(localisation=0.4), ETKF(localisation=0.4, inflation="adaptive"):
        run = da.assimilate(model, seen, step, prior, seed=0)
        assert run.local_inflation[200:, :12].mean() > 1.5
        assert run.analysis_spread[:, 12:].max() < 10


def test_a_spread_that_was_always_too_small_can_still_grow():
    """The model knows nothing of the truth's noise, and the prior is a thousand times too narrow."""
    mixing = 0.9 * np.eye(12) + 0.05 * np.eye(12, k=1)
    model = LinearModel(mixing)
    model.positions = da.Space(np.arange(12.0))
    truth = LinearModel(mixing, noise=0.5)
    twin = da.simulate(
        truth,
        Identity(),
        Gaussian(0.25),
        start=[0] * 12,
        times=range(1, 301),
        model_noise=True,
        seed=0,
    )
    prior = da.gaussian_ensemble(np.zeros(12), 1e-6, 10, seed=0)
    run = da.assimilate(model, twin.observations, AnchoredKME(localisation=0.4), prior, seed=0)
    error = np.sqrt(((run.analysis_mean.values - twin.truth)[200:] ** 2).mean())
    assert error < 0.5  # the observations' own, where the model alone has about 2


def test_a_flood_is_not_put_down_to_a_store_that_is_nearly_empty():
    """A regression on logarithms would fill it e²⁰-fold, to explain a reading five times too high."""
    normals = np.random.default_rng(0).standard_normal(60)
    model = LinearModel(np.eye(30))
    model.log_transform = True
    prior = np.random.default_rng(1).lognormal(size=(60, 30))
    prior[:, 0] = np.exp(0.2 * normals)
    prior[:, 1] = 1e-3 * np.exp(1.2 * normals)
    likelihood = da.Likelihood(Subset([0]), Gaussian(0.01), [5.0])
    posterior = da.update(prior, likelihood, AnchoredKME(), model=model, seed=0).ensemble
    assert prior[:, 1].max() < posterior.mean[1] < 100 * prior[:, 1].max()


def test_no_logarithm_is_thrown_far_above_all_that_the_forecast_holds():
    """A store that is nearly empty in most members, and that no sensor reads."""
    rng = np.random.default_rng(0)
    store = np.where(rng.random(60) < 0.8, 10 ** rng.uniform(-20, -5, 60), rng.uniform(1, 2, 60))
    model = LinearModel(np.eye(2))
    model.log_transform = True
    prior = np.column_stack([rng.lognormal(size=60), store])
    likelihood = da.Likelihood(Subset([0]), Gaussian(0.1), [2.0])
    for seed in range(5):
        posterior = da.update(prior, likelihood, AnchoredKME(), model=model, seed=seed).ensemble
        assert posterior.members[:, 1].max() < 2 * store.max()
