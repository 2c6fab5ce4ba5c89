import json

import numpy as np
import pytest
from exact import kalman_update, linear_problem, moments
from numpy.testing import assert_allclose
from published_scores import rmse
from scipy import stats

import dafilter as da
from dafilter import observations as obs
from dafilter.filters import ETKF, LETKF, AnchoredKME
from dafilter.models import LinearModel, Lorenz96

GRID = np.linspace(-8, 12, 200_001)


def exact_density(prior, evidence):
    h = evidence(GRID[:, None])
    density = prior.pdf(GRID) * np.exp(h.min() - h)
    return density / density.sum()


def test_it_is_the_default():
    run = da.run_case("lorenz63-standard", {"twin.cycles": 5})
    assert json.loads(run.attrs["settings"])["filter"]["class"] == "AnchoredKME"


@pytest.mark.parametrize("variance", [0.5, 0.02, 1e-4])
@pytest.mark.parametrize("centre", [0.0, 0.4])
@pytest.mark.parametrize("as_function", [False, True])
def test_two_modes_keep_their_masses_and_widths(variance, centre, as_function):
    likelihood = da.Likelihood(np.square, obs.Gaussian(variance), [3.0])
    exact = exact_density(stats.norm(centre, 1), likelihood)
    prior = da.gaussian_ensemble(centre, 1, 400, method="sobol", seed=0)
    analysis = da.update(
        prior, likelihood.__call__ if as_function else likelihood, AnchoredKME(), seed=0
    )
    x = analysis.ensemble.members[:, 0]
    assert analysis.diagnostics["several_modes"] == 1
    assert (x > 0).mean() == pytest.approx(
        exact[GRID > 0].sum(), abs=0.04 if variance > 0.01 else 0.08
    )
    width = np.sqrt(np.cov(abs(GRID), aweights=exact))
    assert stats.wasserstein_distance(abs(x), abs(GRID), None, exact) < 0.25 * width


def test_two_modes_survive_a_cycle_and_a_second_dimension():
    seen = da.Observations(range(20), [3.0] * 20, lambda x: x[:, 0] ** 2, obs.Gaussian(0.5))
    prior = da.gaussian_ensemble([0, 0], 1, 300, method="sobol", seed=0)
    model = LinearModel(np.eye(2), noise=0.01)
    runs = [da.assimilate(model, seen, AnchoredKME(), prior, seed=seed) for seed in range(5)]
    x, other = np.array([run.analysis_ensemble[-1] for run in runs]).T
    assert abs((x > 0).mean(axis=0) - 0.5).mean() < 0.1  # they wander, as in any particle filter
    assert abs(x).std() == pytest.approx(0.128, rel=0.15)  # Kalman's, linearised about ±√3
    assert other.std(axis=0).mean() == pytest.approx(1.2**0.5, rel=0.25)


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (obs.StudentT(0.3, 2), 5.0),
        (obs.Laplace(0.2), 4.0),
        (obs.Poisson(), 0.0),
        (obs.NegativeBinomial(2), 9.0),
        (obs.LogNormal(0.3), 2.0),
    ],
    ids=repr,
)
def test_any_error_law(law, y):
    likelihood, prior = da.Likelihood(obs.Identity(), law, [y]), stats.norm(4, 0.8)
    with np.errstate(all="ignore"):
        exact = exact_density(prior, likelihood)
    members = da.gaussian_ensemble(4, 0.64, 500, method="sobol").members
    posterior = da.update(members, likelihood, AnchoredKME(), seed=0).ensemble
    spread = np.sqrt(np.cov(GRID, aweights=exact))
    assert posterior.mean[0] == pytest.approx(GRID @ exact, abs=0.1 * spread)
    assert posterior.spread[0] == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("localisation", [None, 2])
def test_with_few_members_a_heavy_tail_still_discounts_an_outlier(localisation):
    prior, y = da.gaussian_ensemble(np.zeros(12), 0.2, 8, seed=0), np.eye(12)[0] * 50
    likelihood = da.Likelihood(obs.Identity(), obs.StudentT(0.5, 4), y)
    robust = da.update(
        prior, likelihood, AnchoredKME(localisation=localisation), model=Lorenz96(12)
    )
    assert (
        abs(robust.ensemble.mean).max()
        < 0.5
        < 3
        < da.update(prior, likelihood, ETKF()).ensemble.mean[0]
    )


def assert_is_an_inflated_kalman_update(analysis, prior, R, y):
    """Of sensors that read each component. The inflation is the learned one and the sampling loss."""
    assert analysis.diagnostics["inflation"] > 1.01
    mean, covariance = moments(prior)
    variances = np.linalg.eigvals(np.linalg.solve(R, covariance)).real
    loss = (variances / (1 + variances) ** 2).sum() / len(prior)
    factor = analysis.diagnostics["inflation"] ** 2 * (1 + loss)
    expected = kalman_update(mean, factor * covariance, np.eye(len(y)), R, y)
    assert_allclose(analysis.ensemble.mean, expected[0])

    # Inflation is taken off again only where a component would end wider than its forecast.
    spread = np.sqrt(expected[1].diagonal())
    kept = analysis.ensemble.spread / spread
    assert (kept <= 1 + 1e-9).all()
    assert (kept >= np.minimum(prior.std(axis=0, ddof=1) / spread, 1) - 1e-9).all()
    found = np.cov((analysis.ensemble.members / kept).T)
    assert_allclose(found, expected[1], atol=1e-12)


def test_with_few_members_it_is_an_inflated_etkf():
    prior, _, R, y = linear_problem(6, 9, 9)
    R = np.diag(R.diagonal())
    y = y + 5  # so surprising that inflation is due
    likelihood = da.Likelihood(obs.Linear(np.eye(9)), obs.Gaussian(R.diagonal()), y)
    analysis = da.update(prior, likelihood, AnchoredKME(localisation="none"), seed=0)
    assert analysis.diagnostics["weighted_share"] == 0
    assert_is_an_inflated_kalman_update(analysis, prior, R, y)
    assert_allclose(analysis.log_evidence, kalman_update(*moments(prior), np.eye(9), R, y)[2])


def test_on_the_nile_it_is_the_kalman_filter():
    run = da.run_case("nile", {"filter": "anchored"})
    assert float(run.log_evidence.sum()) == pytest.approx(-641.5856, abs=0.6)
    assert run.analysis_mean[-1, 0] == pytest.approx(798.370, abs=6)
    assert run.analysis_spread[-1, 0] ** 2 == pytest.approx(4032.16, rel=0.13)


def test_units_change_no_moment():
    prior, units = np.random.default_rng(0).exponential(size=(60, 3)), np.array([1e5, 1e-3, 1])
    plain, scaled = (
        da.update(
            prior * u,
            da.Likelihood(obs.Linear([1 / u]), obs.Gaussian(1), [5]),
            AnchoredKME(),
            seed=0,
        )
        for u in (np.ones(3), units)
    )
    assert plain.diagnostics["weighted_share"] > 0
    assert_allclose(scaled.ensemble.members / units, plain.ensemble.members, atol=1e-8)


def test_a_likelihood_with_a_hard_edge():
    prior = da.gaussian_ensemble(0, 1, 500, method="sobol")
    analysis = da.update(prior, lambda x: np.where(x[:, 0] > 0.5, 0, np.inf), AnchoredKME(), seed=0)
    assert analysis.log_evidence == pytest.approx(stats.norm.logsf(0.5), abs=0.05)
    assert analysis.ensemble.mean[0] == pytest.approx(stats.truncnorm(0.5, np.inf).mean(), abs=0.05)


@pytest.mark.parametrize(
    ("case", "members", "keys", "cycles", "limit"),
    [
        pytest.param("lorenz63-standard", 10, {}, 1000, 0.42, marks=pytest.mark.slow),
        pytest.param("lorenz63-standard", 40, {}, 1000, 0.36, marks=pytest.mark.slow),
        ("lorenz96", 10, {"localisation": 7.28}, 800, 0.23),
    ],
)
def test_its_scores_in_short(case, members, keys, cycles, limit):
    assert (
        np.mean([rmse(case, members, keys, s, **{"twin.cycles": cycles}) for s in range(3)]) < limit
    )


@pytest.mark.slow
def test_it_beats_the_letkf_on_the_hard_lorenz96():
    # In a short run one burst of error would decide a mean, so this compares medians over time.
    def typical_error(table):
        settings = {"filter": {"localisation": 7.28, **table}, "twin.cycles": 120}
        runs = [da.run_case("lorenz96-hard", settings | {"seed": seed}) for seed in range(3)]
        return np.median([run.rmse_analysis[20:] for run in runs])

    rival = typical_error({"name": "letkf", "inflation": 1.05, "rotate": True})
    assert typical_error({}) < min(0.75, rival)


@pytest.mark.parametrize("with_parameter", [False, True])
def test_a_smooth_field_stays_smooth(with_parameter):
    """The model restores nothing, so roughness piles up. Inflation alone makes some, in any filter."""

    class Drifting(da.AdditiveNoiseModel):
        size, positions, noise_length = 120, da.Space(np.arange(120.0), period=120), 8.0
        parameters = {"unused": 0.0}

        def propagate(self, members, t0, t1):
            return 0.98 * np.roll(members, 2, axis=1)

    def roughness(members):
        return np.diff(members[..., :120], 2).std()

    model = Drifting(noise=0.004)
    start, *prior = da.gaussian_ensemble(0.0, 1.0, 17, length=8.0, model=model, seed=0).members
    seen = obs.Subset(range(0, 120, 5)), obs.Gaussian(0.3)
    twin = da.simulate(
        Drifting(noise=0.04), *seen, start=start, times=range(1, 151), model_noise=True, seed=0
    )
    model = da.Estimating(model, {"unused": stats.norm()}) if with_parameter else model
    run = da.assimilate(model, twin.observations, AnchoredKME(), prior, truth=twin.truth, seed=0)
    assert run.rmse_analysis[50:].mean() < 0.5  # the model lacks nine tenths of the noise
    rival = da.assimilate(
        model, twin.observations, LETKF(localisation=15, inflation=1.1), prior, seed=0
    )
    assert roughness(run.analysis_ensemble.values[50:80]) < roughness(
        rival.analysis_ensemble.values[50:80]
    )
    assert not with_parameter or run.analysis_spread[-1, -1] > 0.6


@pytest.mark.parametrize(("n", "d"), [(10, 30), (20, 12), (40, 4)])
def test_a_local_domain_takes_the_kalman_update_of_its_inflated_forecast(n, d):
    """With few sensors for the members a domain goes by its spectrum, else by a tridiagonal form."""
    rng = np.random.default_rng(n)
    prior = 0.5 * rng.normal(size=(n, d))
    y = 2 * rng.normal(size=d)
    ensemble = da.Ensemble(prior, space=da.Space(np.arange(d)))
    seen = da.Likelihood(obs.Identity(), obs.Gaussian(1), y)
    analysis = da.update(ensemble, seen, AnchoredKME(localisation=1e9), seed=0)
    assert_is_an_inflated_kalman_update(analysis, prior, np.eye(d), y)


def test_extinction_gets_its_posterior_weight_when_the_sensor_reads_an_output():
    class Outbreak(da.ForecastModel):
        names = ("ill",)
        output_names = ("new",)
        bounds = {"ill": (0, None)}

        def advance(self, members, t0, t1, rng):
            ill = np.floor(members[:, 0] + rng.random(len(members)))  # rounds without bias
            new = rng.poisson(ill)
            return np.c_[new, new]

    counts = [1, 0, 0]
    sizes = np.arange(60)
    exact = np.eye(60)[3]
    for count in counts:  # the forward algorithm of this Markov chain
        exact = exact @ stats.poisson.pmf(sizes, sizes[:, None])
        exact *= stats.poisson.pmf(count, sizes + 0.01)
        exact /= exact.sum()

    seen = da.Observations([1, 2, 3], counts, lambda x: x[:, 1:] + 0.01, obs.Poisson())
    run = da.assimilate(Outbreak(), seen, AnchoredKME(), np.full((2000, 1), 3.0), time=0, seed=0)
    ill = run.analysis_ensemble.values[-1, :, 0]
    assert np.mean(ill < 1e-9) == pytest.approx(exact[0], abs=0.05)
    assert ill.mean() == pytest.approx(exact @ sizes, abs=0.05)


def test_the_effective_size_of_a_new_cloud_counts_its_points_and_not_the_members():
    prior = da.gaussian_ensemble(0, 1, 20, seed=0)
    vague = da.Likelihood(np.tanh, obs.Gaussian(1e6), [0.0])
    analysis = da.update(prior, vague, AnchoredKME(), seed=0)
    assert 500 < analysis.diagnostics["effective_size"] <= 512  # a few points go to the jumps


def test_on_a_thin_attractor_ten_members_do_what_takes_a_hundred_particles():
    """Sakov and others (2012) have 0.60 for the ETKF with 10 members, and 0.38 for 100 particles."""
    run = da.run_case("lorenz63-standard", {"prior.members": 10, "twin.cycles": 500})
    assert run.rmse_analysis[64:].mean() < 0.45
    assert (run.form == 2).mean() > 0.9
    assert (run.inflation == 1).mean() > 0.9  # the model is right


def test_stages_reach_far_into_the_priors_tail():
    prior = da.gaussian_ensemble(0.0, 1.0, 200, method="sobol")
    analysis = da.update(prior, lambda x: 0.5 * (x[:, 0] - 4) ** 2 / 0.01, AnchoredKME(), seed=0)
    assert analysis.ensemble.mean[0] == pytest.approx(4 / 1.01, abs=0.05)
    assert analysis.ensemble.spread[0] == pytest.approx(101**-0.5, rel=0.2)


def test_one_split_component_among_normal_ones_is_not_taken_for_normal():
    rng = np.random.default_rng(0)
    prior = rng.standard_normal((1000, 6))
    prior[:, 0] = 0.3 * prior[:, 0] + rng.choice([-3, 3], 1000)
    likelihood = da.Likelihood(obs.Identity(), obs.Gaussian([1.0] + [100.0] * 5), [1.0] + [0.0] * 5)
    weights = np.exp(-likelihood(prior))
    posterior = da.update(prior, likelihood, AnchoredKME(), seed=0).ensemble
    assert posterior.mean[0] == pytest.approx(np.average(prior[:, 0], weights=weights), abs=0.1)


def test_jumps_become_common_for_a_model_that_needs_them():
    """The truth leaps in one cycle of ten, of which the model knows nothing."""
    rng = np.random.default_rng(0)

    class Quiet(da.AdditiveNoiseModel):
        size = 1

        def propagate(self, members, t0, t1):
            return 0.9 * members + 0.1 * np.sin(members)

    model = Quiet(noise=0.01)
    learned = []
    for leap in 0.0, 1.5:
        truth = np.zeros((1, 1))
        cycle = da.Cycle(model, AnchoredKME(), rng.normal(0, 0.2, (20, 1)), seed=0)
        for time in range(1, 201):
            size = 0.1 + leap * (time % 10 == 0)
            truth = model.propagate(truth, 0, 1) + size * rng.standard_normal()
            cycle.forecast(time)
            reading = truth[0] + 0.1 * rng.standard_normal()
            cycle.assimilate(da.Likelihood(obs.Identity(), obs.Gaussian(0.01), reading))
        learned.append(cycle.ensemble.memory["anchored_jump_chance"])
    assert learned[0] < 0.005 < 0.015 < learned[1]
