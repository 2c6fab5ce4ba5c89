"""The Kalman and particle filters that AnchoredKME is measured against."""

import numpy as np
import pytest
from exact import kalman_update, linear_problem, moments, with_moments
from numpy.testing import assert_allclose, assert_array_equal
from published_scores import SCORES, rmse
from scipy import optimize, stats

import dafilter as da
from dafilter._numerics.weights import RESAMPLING_SCHEMES, resample
from dafilter.filters import ETKF, AnchoredKME, DEnKF, EnKFN, IEnKF, ParticleFilter
from dafilter.models import KuramotoSivashinsky, LinearModel
from dafilter.observations import Gaussian, Identity, Linear


def test_denkf_takes_half_the_gain_for_the_anomalies():
    prior, H, R, y = linear_problem(9, 4, 3)
    mean, covariance = moments(prior)
    gain = np.linalg.solve(H @ covariance @ H.T + R, H @ covariance)
    expected = mean + (y - H @ mean) @ gain + (prior - mean) @ (np.eye(4) - H.T @ gain / 2)
    found = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), DEnKF())
    assert_allclose(found.ensemble.members, expected)


def test_enkf_n_minimises_its_dual_cost_and_is_then_an_etkf():
    prior, H, R, y = linear_problem(8, 4, 3)
    (mean, covariance), n, y = moments(prior), 8, 3 * y
    seen = H @ covariance @ H.T
    unobserved = 1 - np.trace(seen @ np.linalg.inv(seen + R)) / n
    correction = (1 - 1 / n**2) ** (unobserved / 2)

    def cost(v):
        fit = (y - H @ mean) @ np.linalg.solve(R + v * seen, y - H @ mean)
        return fit + (n - 1 / n) / correction / v + n * correction * np.log(v)

    v = optimize.minimize_scalar(cost, bounds=(0.5, 50), options={"xatol": 1e-9}).x
    found = da.update(prior, da.Likelihood(Linear(H), Gaussian(R), y), EnKFN())
    assert v > 1.1
    assert_allclose(found.ensemble.mean, kalman_update(mean, v * covariance, H, R, y)[0], atol=1e-6)


def test_on_a_linear_model_the_ienkf_is_the_etkf():
    model = LinearModel([[0.9, 0.4], [-0.4, 0.9]], noise=0.3)
    seen = da.Observations([1, 2, 4], [0.5, -1.0, 2.0], Linear([[1, 0.5]]), Gaussian(0.2))
    prior = with_moments([0, 0], np.eye(2), 7)
    runs = [da.assimilate(model, seen, step, prior, time=0, seed=0) for step in (IEnKF(), ETKF())]
    assert_allclose(runs[0].analysis_ensemble, runs[1].analysis_ensemble, atol=1e-10)
    assert_allclose(runs[0].log_evidence, runs[1].log_evidence)


def test_the_ienkf_inverts_a_nonlinear_model():
    class Cube(da.ForecastModel):
        size = 1

        def advance(self, members, t0, t1, rng):
            return members**3

    seen = da.Observations([1], [8.0], np.cbrt, Gaussian(1e-4))
    prior = with_moments([6.0], [[1.0]], 10)
    runs = [da.assimilate(Cube(), seen, step, prior, time=0) for step in (IEnKF(), ETKF())]
    errors = [abs(run.analysis_mean.item() - 512) for run in runs]
    assert errors[0] < 0.5 < 20 < errors[1]


@pytest.mark.parametrize("scheme", RESAMPLING_SCHEMES)
def test_resampling_gives_each_member_its_due(scheme):
    weights, rng = np.array([0.5, 0.3, 0.15, 0.05]), np.random.default_rng(0)
    counts = np.array(
        [np.bincount(resample(weights, rng, scheme), minlength=4) for _ in range(4000)]
    )
    assert_allclose(counts.mean(axis=0), 4 * weights, atol=0.05)
    if scheme != "multinomial":
        assert (counts >= np.floor(4 * weights)).all()
    step = ParticleFilter(jitter=0, threshold=1, resampling=scheme)
    analysis = da.update(np.arange(4.0)[:, None], lambda x: -np.log(weights), step, seed=0)
    assert analysis.ensemble.log_weights is None
    assert set(analysis.ensemble.members.ravel()) <= {0, 1, 2, 3}


def test_a_nan_weight_becomes_zero_with_a_warning_and_no_weight_at_all_is_an_error():
    members, step = np.arange(3.0)[:, None], ParticleFilter(threshold=0)
    with pytest.warns(da.DafilterWarning, match="member.* 1 is NaN"):
        analysis = da.update(members, lambda x: np.array([0, np.nan, 0]), step)
    assert_array_equal(analysis.ensemble.weights, [0.5, 0, 0.5])
    with pytest.raises(da.DivergenceError, match="Every member has zero weight"):
        da.update(members, lambda x: np.full(3, np.inf), step)


def test_the_particle_filter_has_the_exact_evidence_of_the_nile():
    run = da.run_case("nile", {"filter": {"name": "pf", "jitter": 0}, "prior.members": 10_000})
    assert float(run.log_evidence.sum()) == pytest.approx(-641.5856, abs=0.5)


@pytest.mark.parametrize(
    "step",
    [ETKF(inflation=1.5, relaxation=0.5), ETKF(inflation="adaptive"), AnchoredKME()],
    ids=repr,
)
def test_with_nothing_observed_inflation_adds_no_spread(step):
    prior = with_moments([0.0], [[1.0]], 5)
    nothing = da.Observations(range(100), [np.nan] * 100, Identity(), Gaussian(1))
    assert_array_equal(
        da.assimilate(LinearModel([[1.0]]), nothing, step, prior).analysis_ensemble[-1], prior
    )


def test_neutral_settings_equal_none():
    neutral = {"name": "enkf", "inflation": 1, "relaxation": 0, "rejuvenation": 0, "rotate": False}
    runs = [da.run_case("lorenz63", {"filter": f, "twin.cycles": 20}) for f in (neutral, "enkf")]
    assert_array_equal(runs[0].analysis_ensemble, runs[1].analysis_ensemble)


@pytest.mark.parametrize("size", [3, 20])
def test_relaxation_and_rejuvenation(size):
    prior, H, R, y = linear_problem(9, size, 2)
    likelihood = da.Likelihood(Linear(H), Gaussian(R), y)
    plain = da.update(prior, likelihood, ETKF()).ensemble
    relaxed = da.update(prior, likelihood, ETKF(relaxation=0.25)).ensemble
    assert_allclose(relaxed.spread, 0.75 * plain.spread + 0.25 * prior.std(axis=0, ddof=1))
    renewed = da.update(prior, likelihood, ETKF(rejuvenation=0.3), seed=0).ensemble.members
    assert_allclose(np.cov(renewed.T), np.cov(plain.members.T), atol=1e-12)
    assert 0.8 < np.corrcoef(renewed[:, 0], plain.members[:, 0])[0, 1] < 0.999


def test_adaptive_inflation_finds_the_noise_that_the_model_lacks():
    # A random walk with Q = R has a forecast variance 2.62 times its analysis variance.
    walk = LinearModel([[1.0]], noise=1)
    times = np.arange(1, 6001)
    twin = da.simulate(
        walk, Identity(), Gaussian(1), start=0, times=times, model_noise=True, seed=0
    )
    prior = with_moments([0.0], [[1.0]], 10)
    run = da.assimilate(LinearModel([[1.0]]), twin.observations, ETKF(inflation="adaptive"), prior)
    assert float(run.inflation[2000:].mean()) ** 2 == pytest.approx(2.62, rel=0.1)


def test_kuramoto_sivashinsky_has_its_growth_rates_and_converges():
    model, angle = KuramotoSivashinsky(), 2 * np.pi * np.arange(128) / 128
    for mode in (4, 11, 20):
        wave, k = 1e-9 * np.cos(mode * angle), mode / 16
        assert_allclose(
            model.propagate(wave[None], 0, 3)[0], wave * np.exp(3 * (k**2 - k**4)), atol=1e-16
        )
    start = model.initial_state[None]
    ends = [KuramotoSivashinsky(dt=dt).propagate(start, 0, 1) for dt in (0.02, 0.01, 0.005)]
    assert abs(ends[0] - ends[1]).max() > 10 * abs(ends[1] - ends[2]).max()
    u, k = np.sin(8 * angle), 0.5
    tendency = -u * k * np.cos(8 * angle) + (k**2 - k**4) * u
    assert_allclose((model.propagate(u[None], 0, 1e-6)[0] - u) / 1e-6, tendency, atol=1e-5)


MET_IN_SHORT = [row for row in SCORES if (row[0], row[2]["name"]) != ("lorenz96-hard", "letkf")]
SHORT = {"lorenz96-hard": (250, 50), "kuramoto-sivashinsky": (700, 200), "lorenz96": (800, 400)}


@pytest.mark.parametrize(("case", "members", "table", "published"), MET_IN_SHORT, ids=str)
@pytest.mark.one_in(4)
def test_published_scores_in_short(case, members, table, published):
    cycles, burn_in = SHORT.get(case, (600, 64))
    cycles //= 1 + (table["name"] == "ienks")  # it reruns the model many times
    short = {"twin.cycles": cycles, "twin.burn_in": burn_in}
    # Which seeds lose track depends on how the processor rounds, and up to half of them may.
    found = [rmse(case, members, table, seed, **short) for seed in range(9)]
    assert np.quantile(found, 0.25) == pytest.approx(published, rel=0.2)  # short runs scatter more


def missed(case, name, cycles, reason):
    (row,) = (row for row in SCORES if (row[0], row[2]["name"]) == (case, name))
    marks = pytest.mark.xfail(
        reason=reason, raises=AssertionError, strict=True, run=cycles < 20_000
    )
    return pytest.param(*row, cycles, marks=marks, id=f"{case}-{name}")


# DAPPER misses these too; see docs/accuracy.md. The runs of 20,000 cycles take a minute
# each, so they are made only with --runxfail.
MISSED = [
    missed("lorenz96-hard", "letkf", 600, "1.05 against the published 0.89"),
    missed("kuramoto-sivashinsky", "etkf", 20_000, "most seeds lose track"),
    missed("kuramoto-sivashinsky", "letkf", 20_000, "0.19 against the published 0.14"),
]


@pytest.mark.parametrize(("case", "members", "table", "published", "cycles"), MISSED)
def test_published_scores_that_are_missed(case, members, table, published, cycles):
    found = [rmse(case, members, table, seed, **{"twin.cycles": cycles}) for seed in range(2)]
    assert np.mean(found) == pytest.approx(published, rel=0.1)


def test_denkf_has_the_gaussian_evidence():
    prior = with_moments([0.0], [[2.0]], 6)
    analysis = da.update(prior, da.Likelihood(Identity(), Gaussian(1), [1]), DEnKF())
    assert analysis.log_evidence == pytest.approx(stats.norm.logpdf(1, 0, 3**0.5))
