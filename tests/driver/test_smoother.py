import numpy as np
import pytest
import rotor
import xarray as xr
from exact import with_moments
from nile import NILE, exact_nile
from numpy.testing import assert_allclose

import dafilter as da
from dafilter._driver.recording import recorder
from dafilter.filters import ETKF, LETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, Linear, LogNormal


@pytest.mark.parametrize("lag", [1, 3, 50])
def test_without_model_noise_it_is_exact_even_with_rotation(lag):
    A, H = np.array([[0.9, 0.4], [-0.4, 0.9]]), np.array([[1.0, 0.5]])
    values = np.random.default_rng(0).normal(size=8)
    seen = da.Observations(range(8), values, Linear(H), Gaussian(0.5))
    run = da.assimilate(
        LinearModel(A), seen, ETKF(rotate=True), with_moments([0, 0], np.eye(2), 5), lag=lag
    )
    powers = [np.linalg.matrix_power(A, k) for k in range(8)]
    for t, power in enumerate(powers):  # a regression on the first state
        rows = np.vstack([H @ P for P in powers[: t + lag + 1]])
        covariance = np.linalg.inv(np.eye(2) + rows.T @ rows / 0.5)
        assert_allclose(
            run.smoothed_mean[t], power @ covariance @ rows.T @ values[: len(rows)] / 0.5
        )
        assert_allclose(run.smoothed_spread[t] ** 2, np.diag(power @ covariance @ power.T))


@pytest.mark.parametrize("name", ["etkf", "anchored", "pf"])
def test_the_nile_has_its_exact_smoothed_mean(name):
    _, variances, _, smoothed = exact_nile(NILE.volume.values)
    assert smoothed[0] == pytest.approx(1111.220, abs=1e-3)
    table = {"name": name} | ({"jitter": 0} if name == "pf" else {})
    members = 20_000 if name == "pf" else 2000
    run = da.run_case("nile", {"output.lag": 40, "filter": table, "prior.members": members})
    assert (abs(run.smoothed_mean[:, 0] - smoothed) < 6 * np.sqrt(variances / 2000)).all()
    steady = 15099 * 1469.1 / np.sqrt(1469.1**2 + 4 * 15099 * 1469.1)  # far from both ends
    assert float(run.smoothed_spread[20:80].mean()) ** 2 == pytest.approx(steady, rel=0.08)


def test_smoothing_lowers_the_error_and_streams_to_a_file(tmp_path, monkeypatch):
    settings = {"twin.cycles": 300, "output.lag": 6}
    run = da.run_case("lorenz96", settings)
    assert run.rmse_smoothed[150:].mean() < 0.8 * run.rmse_analysis[150:].mean()
    monkeypatch.setattr(recorder, "_BLOCK_ROWS", 4)
    with da.run_case("lorenz96", settings, out=tmp_path / "run.nc") as stored:
        xr.testing.assert_equal(stored, run)


@pytest.mark.parametrize(
    "step", [LETKF(localisation=1e9, rotate=True), ETKF(localisation=1e9)], ids=str
)
def test_localised_with_a_huge_radius_it_is_exact(step):
    seen = rotor.observed(np.arange(9.0))
    rotor.assert_exact(
        da.assimilate(rotor.model(), seen, step, rotor.prior(), lag=3), seen, "smoothed", 3
    )


@pytest.mark.parametrize(
    "table",
    [
        {},
        {"name": "letkf", "localisation": 7, "inflation": 1.03, "rotate": True},
        {"name": "eakf", "localisation": 7, "inflation": 1.04},
    ],
    ids=str,
)
def test_with_ten_members_it_lowers_the_error_and_leaves_the_filter_alone(table):
    settings = {"filter": table, "prior.members": 10, "twin.cycles": 400}
    run, plain = (
        da.run_case("lorenz96", settings | {"output.lag": 6}),
        da.run_case("lorenz96", settings),
    )
    assert (run.analysis_mean == plain.analysis_mean).all()
    error = float(run.rmse_smoothed[150:].mean())
    assert error < 0.8 * run.rmse_analysis[150:].mean()
    assert float((run.smoothed_spread[150:] ** 2).mean()) ** 0.5 == pytest.approx(error, rel=0.35)


def test_a_logarithm_is_smoothed_as_one():
    model, values = LinearModel([[1.0]]), np.array([0.02, 0.01, 0.03])
    model.log_transform = True
    seen = da.Observations(range(3), values, Identity(), LogNormal(2.0))
    run = da.assimilate(model, seen, ETKF(), np.exp(with_moments([0], [[4.0]], 50)), lag=2)
    assert_allclose(run.smoothed_mean, [[run.analysis_mean[-1].item()]] * 3)
    assert_allclose(run.smoothed_spread, [[run.analysis_spread[-1].item()]] * 3)


def test_it_stays_inside_the_bounds():
    model = LinearModel([[0.0, 0.0], [-1.0, 0.0]])
    model.bounds = {0: (0, None)}
    seen = da.Observations([0, 1], [np.nan, 3.0], Linear([[0, 1]]), Gaussian(0.01))
    run = da.assimilate(model, seen, ETKF(), abs(with_moments([1, 0], np.eye(2), 30)), lag=1)
    assert run.smoothed_mean[0, 0] == 0
