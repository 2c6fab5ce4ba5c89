"""Optimal interpolation, the rank-histogram filter, and the localised iteration."""

import numpy as np
import pytest
import rotor
from exact import kalman_update, linear_problem, moments, with_moments
from numpy.testing import assert_allclose
from scipy import stats

import dafilter as da
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter.filters import RHF, EnOI, IEnKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, Linear, LogNormal, StudentT


@pytest.mark.parametrize("weight", [1.0, 0.3, 0.0])
def test_the_hybrids_mean_is_kalmans_for_the_blended_covariance(weight):
    prior, H, R, y = linear_problem(5, 8, 3)
    static = 7 + linear_problem(30, 8, 3, seed=1)[0]
    mean, covariance = moments(prior)
    exact = kalman_update(
        mean, (1 - weight) * covariance + weight * 0.5 * moments(static)[1], H, R, y
    )
    found = da.update(
        prior, da.Likelihood(Linear(H), Gaussian(R), y), EnOI(static, weight, 0.5), seed=0
    )
    assert_allclose(found.ensemble.mean, exact[0])
    assert found.log_evidence == pytest.approx(exact[2])


def test_its_spread_is_the_error_of_its_own_gain():
    step = EnOI(with_moments([0], [[3.0]], 9))
    found = da.update(
        with_moments([0], [[8.0]], 20_000, seed=1),
        da.Likelihood(Identity(), Gaussian(1), [1.0]),
        step,
        seed=0,
    )
    assert found.ensemble.spread**2 == pytest.approx(8 / 16 + 9 / 16, rel=0.03)


def test_localised_it_is_a_kalman_update_at_each_site():
    static, y = linear_problem(30, 6, 1)[0], np.arange(6.0)
    model = LinearModel(np.eye(6))
    model.positions = np.arange(6)
    found = da.update(
        np.zeros((2, 6)),
        da.Likelihood(Identity(), Gaussian(1), y),
        EnOI(static, localisation=3),
        model=model,
    )
    for k in range(6):
        R = np.diag(1 / gaspari_cohn(abs(np.arange(6) - k) / 3))
        assert found.ensemble.mean[k] == pytest.approx(
            kalman_update(np.zeros(6), moments(static)[1], np.eye(6), R, y)[0][k]
        )


def test_over_a_span_the_static_anomalies_are_taken_to_persist():
    seen = da.Observations([4], [8.0], Identity(), Gaussian(4.0), span=4, statistic="sum")
    run = da.assimilate(
        LinearModel([[1.0]]), seen, EnOI(with_moments([5], [[1.0]], 9)), np.zeros((2, 1))
    )
    assert run.analysis_mean.item() == pytest.approx(8 * 4 / (16 + 4))


def test_a_case_reads_the_static_ensemble_from_a_file(tmp_path):
    free = da.run_case("lorenz96", {"filter": "none", "twin.cycles": 3000, "prior.members": 2})
    np.save(tmp_path / "climate.npy", free.truth.values[200::5])
    table = {"name": "enoi", "static": str(tmp_path / "climate.npy"), "scale": 0.02}
    short = {"twin.cycles": 400, "prior.members": 5}
    alone = da.run_case("lorenz96", short | {"filter": table})
    assert alone.rmse_analysis[100:].mean() == pytest.approx(
        0.41, abs=0.04
    )  # DAPPER lists that for 3D-Var
    hybrid = da.run_case("lorenz96", short | {"filter": table | {"weight": 0.3, "localisation": 5}})
    assert hybrid.rmse_analysis[100:].mean() < alone.rmse_analysis[100:].mean()
    with pytest.raises(da.InputError, match="static ensemble has 40 components"):
        da.run_case(
            "lorenz63", {"filter": {"name": "enoi", "static": free.truth.values[:9].tolist()}}
        )


@pytest.mark.parametrize(
    ("prior", "law", "y"),
    [
        (stats.gamma(1.5), Gaussian(0.25), -0.4),
        (stats.lognorm(1), LogNormal(0.5), 3.0),
        (stats.norm(), StudentT(0.3, 2), 2.5),
        (stats.norm(), Gaussian(1e-6), 0.7),
        (stats.norm(), Gaussian(1.0), 8.0),
    ],
)
def test_the_rank_histogram_gives_the_posteriors_quantiles(prior, law, y):
    levels, model = np.arange(1, 401) / 401, LinearModel([[1.0]])
    model.bounds = (prior.support()[0], None)
    found = da.update(
        prior.ppf(levels)[:, None], da.Likelihood(Identity(), law, [y]), RHF(), model=model
    )
    grid = np.linspace(max(prior.support()[0], -9) + 1e-9, 25, 400_001)
    density = prior.pdf(grid) * np.exp(
        -law.negative_log_density(np.array([y]), grid[:, None])[:, 0]
    )
    exact = np.interp(levels, density.cumsum() / density.sum(), grid)
    assert abs(found.ensemble.members[:, 0] - exact).mean() < 0.06 * exact.std()
    assert found.log_evidence == pytest.approx(
        np.log(density.sum() * (grid[1] - grid[0])), abs=0.15
    )
    assert not found.diagnostics.get("clipped")


def test_members_on_a_bound_are_a_mass_that_bayes_rule_weighs():
    members = np.r_[np.zeros(200), np.linspace(0, 2, 201)[1:]][:, None]
    found = da.update(
        members, da.Likelihood(Identity(), Gaussian(1.0), [0.0]), RHF(bounds=(0, 2))
    ).ensemble.members
    dry, wet = stats.norm.pdf(0), (stats.norm.cdf(2) - 0.5) / 2
    assert (found == 0).mean() == pytest.approx(dry / (dry + wet), abs=0.01)
    assert 0 <= found.min() < found.max() <= 2


def test_the_localised_rank_histogram_filter_tracks_lorenz96():
    table = {"name": "rhf", "localisation": 7, "inflation": 1.03}
    run = da.run_case("lorenz96", {"filter": table, "prior.members": 20, "twin.cycles": 500})
    assert run.rmse_analysis[200:].mean() < 0.26


def test_the_localised_ienkf_reruns_the_model():
    class Cube(da.AdditiveNoiseModel):
        size, positions = 6, np.arange(6)

        def propagate(self, members, t0, t1):
            return members**3

    seen = da.Observations([1], [np.full(6, 8.0)], lambda x: np.cbrt(x) ** 6 / 8, Gaussian(1e-6))
    seen.operator.positions = np.arange(6)
    prior = 1.8 + 0.1 * np.random.default_rng(0).normal(size=(5, 6))
    run = da.assimilate(Cube(), seen, IEnKF(30, localisation=0.4), prior, time=0)
    assert_allclose(run.analysis_mean, 8, rtol=1e-4)
    assert run.iterations > 2
    rotor.assert_exact(
        da.assimilate(
            rotor.model(),
            seen := rotor.observed([1, 2]),
            IEnKF(localisation=1e9),
            rotor.prior(),
            time=0,
        ),
        seen,
    )


def test_the_localised_iterative_smoother_on_the_hard_lorenz96():
    table = {"name": "ienks", "inflation": 1.1, "rotate": True, "localisation": 12}
    run = da.run_case("lorenz96-hard", {"filter": table, "prior.members": 30, "twin.cycles": 80})
    assert run.rmse_analysis[30:].median() < 0.75


def test_the_iterative_smoother_regains_a_lost_track():
    elsewhere = 2 + 4 * np.random.default_rng(0).standard_normal(40)
    table = {"name": "ienks", "inflation": 1.1, "rotate": True}
    run = da.run_case(
        "lorenz96-hard", {"filter": table, "twin.cycles": 70, "twin.start": list(elsewhere)}
    )
    assert run.rmse_analysis[0] > 2
    assert run.restarted.any()
    assert np.median(run.rmse_analysis[50:]) < 0.7
