"""Learned localisation and inflation, and what localising must leave as it was."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import RING, Patchy, ring
from scipy import stats
from scipy.spatial.distance import cdist
from smooth_fields import score

import dafilter as da
from dafilter.filters import EAKF, ETKF, KAKMED, KMED, LETKF, AnchoredKME, DEnKF, EnKF
from dafilter.models import LinearModel, Lorenz96
from dafilter.observations import Gaussian, Identity, StudentT, Subset


def ring_run(step, members=10, cycles=300, model=None, operator=None, **keys):
    times = 0.05 * np.arange(1, cycles + 1)
    twin = da.simulate(
        ring(), operator or Identity(), Gaussian(1.0), start=RING, times=times, seed=0
    )
    prior = da.gaussian_ensemble(RING, 0.3, members, seed=0)
    return da.assimilate(
        model or ring(), twin.observations, step, prior, truth=twin.truth, seed=0, **keys
    )


class Nowhere(da.ForecastModel):
    size, lorenz = 40, ring()

    def advance(self, members, t0, t1, rng):
        return self.lorenz.propagate(members, t0, t1)


@pytest.mark.parametrize("has_positions", [True, False])
@pytest.mark.parametrize("kind", [AnchoredKME, LETKF, ETKF, EAKF, DEnKF])
def test_ten_members_track_forty_variables_with_no_radius_given(kind, has_positions):
    step = AnchoredKME() if kind is AnchoredKME else kind(localisation="auto", inflation=1.04)
    run = ring_run(step, cycles=200, model=None if has_positions else Nowhere())
    assert run.rmse_analysis[80:].mean() < 0.35  # it is 4 without localisation
    assert 3 < run.localisation[-1] < 15 if has_positions else np.isnan(run.localisation[-1])


@pytest.mark.parametrize(("length", "rough"), [(3, False), (2, True), (10, True)])
def test_one_update_of_a_field_is_close_to_the_best_fixed_radius(length, rough):
    points = np.indices((16, 16)).reshape(2, -1).T.astype(float)
    apart = cdist(points, points) / length
    root = np.linalg.cholesky(np.exp(-apart if rough else -(apart**2) / 2) + 1e-8 * np.eye(256))
    errors = dict.fromkeys(["auto", 1.5, 3.0, 6.0, 12.0], 0.0)
    for rng in map(np.random.default_rng, range(4)):
        fields, read = rng.standard_normal((21, 256)) @ root.T, rng.permutation(256)[:100]
        likelihood = da.Likelihood(Subset(read), Gaussian(0.25), rng.normal(fields[0, read], 0.5))
        for radius in errors:
            prior = da.Ensemble(fields[1:], space=da.Space(points))
            found = da.update(prior, likelihood, LETKF(localisation=radius)).ensemble
            errors[radius] += ((found.mean - fields[0]) ** 2).mean()
    assert errors["auto"] ** 0.5 < 1.1 * min(errors.values()) ** 0.5


def test_with_ample_members_the_default_does_not_localise():
    runs = [ring_run(AnchoredKME(localisation=x), members=200, cycles=5) for x in ("auto", "none")]
    assert_array_equal(runs[0].analysis_mean, runs[1].analysis_mean)


@pytest.mark.parametrize("model", [ring(), Nowhere()])
@pytest.mark.parametrize("step", [AnchoredKME(), EnKF(localisation="auto", inflation="adaptive")])
def test_what_was_learned_survives_a_resume(tmp_path, step, model):
    ring_run(step, cycles=13, model=model, out=tmp_path / "run.nc").close()
    with ring_run(step, cycles=25, model=model, out=tmp_path / "run.nc", resume=True) as resumed:
        whole = ring_run(step, cycles=25, model=model)
        for name in ("analysis_ensemble", "localisation", "local_inflation"):
            xr.testing.assert_equal(resumed[name], whole[name])


@pytest.mark.parametrize(
    "step", [AnchoredKME(localisation=4), LETKF(localisation=4, inflation="adaptive")]
)
def test_inflation_goes_where_the_model_is_wrong(step):
    factors = ring_run(step, members=20, model=Patchy()).local_inflation[150:].mean("time") - 1
    assert factors[:10].mean() > 2 * factors[17:33].mean()


@pytest.mark.parametrize("inflation", [1.1, "adaptive"])
@pytest.mark.parametrize("kind", [AnchoredKME, LETKF, EAKF, EnKF, KAKMED])
def test_nothing_is_inflated_beyond_the_sensors_reach(kind, inflation):
    model = LinearModel(np.eye(20))
    model.positions, prior = np.arange(20), da.gaussian_ensemble(np.zeros(20), 1.0, 10, seed=0)
    values = np.random.default_rng(0).normal(0, 4, (30, 2))  # so surprising that inflation is due
    seen = da.Observations(range(30), values, Subset([0, 1]), Gaussian(1.0))
    run = da.assimilate(model, seen, kind(localisation=2, inflation=inflation), prior, seed=0)
    assert_allclose(run.analysis_spread[-1, 6:], prior.spread[6:])
    assert_allclose(run.analysis_mean[-1, 6:], prior.mean[6:], atol=1e-12)


class Counting(da.AnalysisStep):
    def analyse(self, prior, likelihood, rng):
        seen = prior.memory.get("seen", np.zeros(())) + len(likelihood.y)
        posterior = da.Ensemble(prior.members.copy(), memory={"seen": seen})
        return da.Analysis(posterior, 0.0, {"seen": float(seen)})


def test_a_localised_plugin_has_a_memory_for_each_place():
    seen = da.Observations(0.05 * np.arange(4), np.zeros((4, 2)), Subset([0, 1]), Gaussian(1))
    prior = da.gaussian_ensemble(np.zeros(8), 1, 8, seed=0)
    run = da.assimilate(Lorenz96(8), seen, Counting(localisation=0.9), prior, seed=0)
    assert_allclose(run.seen, 1.5 * np.arange(1, 5))  # two places see both sensors, and two see one


def test_a_localised_step_keeps_its_error_law():
    grid, members = (
        np.linspace(-8, 25, 40001),
        da.gaussian_ensemble(0, 1, 200, method="sobol").members,
    )
    density = stats.norm.pdf(grid) * stats.t.pdf((20 - grid) / 0.5, 4)
    outlier = da.Likelihood(Identity(), StudentT(0.5, 4), [20.0])
    found = da.update(
        da.Ensemble(members, space=da.Space([0.0])), outlier, KMED(localisation=5), seed=0
    )
    assert found.ensemble.mean[0] == pytest.approx(np.average(grid, weights=density), abs=0.05)


@pytest.mark.parametrize("inflation", [1.06, "adaptive"])
def test_the_stochastic_enkf_keeps_track_with_no_radius_given(inflation):
    run = ring_run(EnKF(localisation="auto", inflation=inflation), cycles=200)
    assert run.rmse_analysis[80:].mean() < 0.6  # the observations alone give 1


def test_on_a_smooth_field_the_half_width_and_the_inflation_do_not_feed_each_other():
    """The model is right, and the best LETKF has the half-width 4 and no inflation."""
    errors = [
        score("plate", step, 0) for step in (AnchoredKME(), LETKF(localisation=4, rotate=True))
    ]
    (rmse, spread), (rival, _) = errors
    assert rmse < 1.15 * rival
    assert 0.8 < spread / rmse < 1.3
