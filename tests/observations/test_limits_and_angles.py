"""Censored readings, periodic ones, and sensors that are sometimes undefined."""

import numpy as np
import pytest
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter import diagnostics
from dafilter.filters import ETKF, KAKMED, LETKF, RHF, AnchoredKME, IEnKF, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import (
    Censored,
    Gaussian,
    Identity,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Periodic,
    Poisson,
    StudentT,
    read_forcing,
    read_observations,
)

STEPS = [ETKF(), AnchoredKME(), RHF(), KAKMED(), ParticleFilter(threshold=0), IEnKF()]
each_step = pytest.mark.parametrize("step", STEPS, ids=lambda step: type(step).__name__)


def normal_points(mean, variance, count=200):
    points = stats.norm.ppf((np.arange(count) + 0.5) / count)[:, None]
    return mean + variance**0.5 * points / points.std(ddof=1)


@each_step
@pytest.mark.parametrize("side", [-1, 1])
def test_a_censored_reading_gives_tobits_posterior(step, side):
    seen = da.Observations([0], [0.5], Identity(), Gaussian(0.01), censored=side)
    run = da.assimilate(LinearModel([[1.0]]), seen, step, normal_points(0.5, 1), seed=0)
    exact = stats.skewnorm(side * 10, 0.5)
    assert run.analysis_mean.item() == pytest.approx(exact.mean(), abs=0.06)
    assert run.analysis_spread.item() == pytest.approx(exact.std(), rel=0.1)
    assert run.log_evidence.item() == pytest.approx(np.log(0.5), abs=0.1)
    assert (run.censored.item(), run.observation_flag.item()) == (side, 0)
    assert np.isnan(run.innovation.item())


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (Gaussian(4), stats.norm(3, 2)),
        (StudentT(2, 3), stats.t(3, 3, 2)),
        (Laplace(2), stats.laplace(3, 2)),
        (LogNormal(0.5), stats.lognorm(0.5, scale=3)),
        (Poisson(), stats.poisson(3)),
        (NegativeBinomial(2), stats.nbinom(2, 0.4)),
    ],
)
def test_each_law_has_scipys_tails(law, frozen):
    terms = Censored(law, 2, 5).negative_log_density(np.array([1.0, 2, 5, 4]), np.full((1, 4), 3.0))
    density = frozen.pmf(4) if hasattr(frozen, "pmf") else frozen.pdf(4)
    assert_allclose(np.exp(-terms[0]), [frozen.cdf(2 - 1e-12)] * 2 + [frozen.sf(5), density])


def lab(tmp_path, text, **keys):
    (tmp_path / "lab.csv").write_text(text)
    return read_observations(tmp_path / "lab.csv", **keys)


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n0,<0.5,1\n1,ND,> 99\n2,0.7,\n",
        "time;a;b\n0;< 0,5;1\n1;n.d.;≥99\n2;0,7;NA\n",
        "time,site,value\n0,a,≤0.5\n0,b,1\n1,a,<LOD\n1,b,>99\n2,a,0.7\n",
    ],
)
def test_limits_in_a_file(tmp_path, text):
    keys = {"sensor": "site", "value": "value"} if "site" in text else {}
    seen = lab(tmp_path, text, lower_limit={"a": 0.2}, **keys)
    assert_array_equal(seen.values, [[0.5, 1], [0.2, 99], [0.7, np.nan]])
    assert_array_equal(seen.censored, [[-1, 0], [-1, 1], [0, 0]])


@pytest.mark.parametrize("cell", ["ND", "<", "<LOQ", "BDL"])
def test_a_limit_with_no_number_is_refused_unless_it_is_declared_missing(tmp_path, cell):
    text = f"time,a\n0,{cell}\n1,{cell}\n"
    with pytest.raises(
        da.InputError, match=f"Line 2, column 'a': '{cell}'.*`lower_limit`.*`missing`"
    ):
        lab(tmp_path, text)
    assert np.isnan(lab(tmp_path, text, columns="a", missing=[cell]).values).all()


def test_a_limit_censors_what_lies_at_it_or_beyond(tmp_path):
    seen = da.Observations(range(4), [0.0, 0.5, 3, 12], lower_limit=0.5, upper_limit=10)
    assert_array_equal(
        np.hstack([seen.values, seen.censored]), [[0.5, -1], [0.5, -1], [3, 0], [10, 1]]
    )
    with pytest.raises(da.InputError, match="must be a number"):
        da.Observations([0], [1.0], lower_limit=True)
    with pytest.raises(da.InputError, match="Give its limit"):
        da.Observations([0], [np.nan], censored=-1)
    with pytest.raises(da.InputError, match="needs a limit"):
        Censored(Gaussian(1))
    (tmp_path / "rain.csv").write_text("time,rain\n0,<0.1\n")
    with pytest.raises(da.InputError, match="holds a limit"):
        read_forcing(tmp_path / "rain.csv")


def test_a_twin_with_half_its_readings_censored_stays_honest():
    settings = {
        "observations.lower_limit": 2.0,
        "twin.cycles": 500,
        "twin.burn_in": 200,
        "prior.members": 15,
    }
    run = da.run_case(
        "lorenz96", settings | {"filter": {"name": "letkf", "localisation": 7, "inflation": 1.03}}
    )
    assert 0.4 < run.censored.count() / run.censored.size < 0.6
    scores = diagnostics.rmse_and_spread(run)
    assert scores.rmse < 0.35
    assert 0.7 < scores.spread / scores.rmse < 1.5


def compass(noise=0.0):
    model = LinearModel([[1.0]], noise=noise)
    model.periodic_range, model.positions = {0: (0, 360)}, [0.0]
    return model


def off(angle, right):
    return abs((angle - right + 180) % 360 - 180)


@each_step
@pytest.mark.parametrize("window", [None, 1])
def test_a_heading_of_359_meets_a_reading_of_1(step, window):
    seen = da.Observations([0, 1], [1.0, np.nan], Identity(), Gaussian(25.0))
    run = da.assimilate(
        compass(), seen, step, normal_points(359, 25) % 360, window=window, lag=1, seed=0
    )
    assert off(run.analysis_mean[0].item(), 0) < 0.15
    assert off(run.smoothed_mean[0].item(), 0) < 0.15
    assert run.analysis_spread[0].item() == pytest.approx(12.5**0.5, rel=0.06)
    assert_allclose([run.forecast_mean[0, 0], run.innovation[0, 0]], [359, 2])
    assert run.analysis_residual[0, 0].item() == pytest.approx(1, abs=0.15)
    assert ((run.analysis_ensemble >= 0) & (run.analysis_ensemble < 360)).all()


@each_step
def test_a_bearing_of_a_position_behind_the_seam(step):
    def bearing(x):
        return np.degrees(np.arctan2(x[:, 0], -100.0))

    likelihood = da.Likelihood(bearing, Periodic(Gaussian(np.degrees(0.01) ** 2), 360), [-179.0])
    posterior = da.update(normal_points(0, 1), likelihood, step, seed=0).ensemble
    assert posterior.mean.item() == pytest.approx(-100 * np.radians(1) / 2, abs=0.05)


@pytest.mark.parametrize("step", [AnchoredKME(), LETKF(localisation=1)], ids=["default", "letkf"])
def test_a_wandering_heading_is_scored_the_shorter_way(step):
    twin = da.simulate(
        compass(100),
        Identity(),
        Gaussian(100.0),
        start=[0],
        times=np.arange(1, 400),
        model_noise=True,
        seed=0,
    )
    assert np.ptp(twin.truth) > 350
    run = da.assimilate(
        compass(100), twin.observations, step, normal_points(0, 9, 50), truth=twin.truth, seed=0
    )
    assert float((run.rmse_analysis**2).mean()) == pytest.approx(50 * (5**0.5 - 1), rel=0.2)
    assert diagnostics.coverage(run, [0.9]).item() == pytest.approx(0.9, abs=0.05)
    assert diagnostics.crps(run).mean() < 5.5
    assert diagnostics.verdicts(run) == []


@pytest.mark.parametrize("step", [ETKF(), AnchoredKME()], ids=["etkf", "default"])
def test_an_undefined_sensor_is_named_or_skipped(step):
    def gauges(x):
        with np.errstate(invalid="ignore"):
            return np.c_[x[:, 0], np.sqrt(x[:, 1])]

    def run(**keys):
        seen = da.Observations(
            [0], [[2.0, 1]], gauges, Gaussian(1.0), names=["level", "flow"], **keys
        )
        return da.assimilate(
            LinearModel(np.eye(2)), seen, step, with_moments([1, 1], np.eye(2), 20)
        )

    with pytest.raises(
        da.DivergenceError, match=r"for members .* at the sensor flow. .*skip_undefined"
    ):
        run()
    skipped = run(skip_undefined=True)
    assert_allclose(skipped.analysis_mean, [[1.5, 1]])
    assert skipped.observation_flag.values.tolist() == [[0, 5]]
