"""Forecasts from every analysis, against closed forms."""

import numpy as np
import pytest
import rotor
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm

import dafilter as da
from dafilter import diagnostics
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, AnchoredKME, IEnKS, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, Poisson, Subset, merge

LEVELS = np.array([0.05, 0.5, 0.9])
TIMES = np.arange(1.0, 9)


def exact_reading(seen, start, end, sensor, span=0.0):
    """The mean and deviation of a rotor's reading at `end`, or of its total, without error."""
    mean, covariance, _ = rotor.exact(seen, start)
    path = expm(rotor.GENERATOR * (end - start))
    if span:
        path = np.linalg.solve(rotor.GENERATOR, path - expm(rotor.GENERATOR * (end - span - start)))
    row = rotor.H[sensor] @ path
    return row @ mean, np.sqrt(row @ covariance @ row)


def normal_quantiles(mean, deviation):
    return stats.norm.ppf(LEVELS, mean, np.sqrt(deviation**2 + rotor.VARIANCE))


def test_the_state_and_the_readings_and_their_totals_are_the_exact_ones():
    totals = rotor.observed(TIMES[1::2], sensors=[0], span=2, statistic="sum")
    points = rotor.observed(TIMES, sensors=[1])
    seen = [totals, points]
    run = da.assimilate(
        rotor.model(),
        merge(seen),
        ETKF(),
        rotor.prior(20000),
        leads=[2, 5.5],
        quantiles=LEVELS,
        time=0,
        seed=0,
    )
    for row, start in list(enumerate(TIMES))[1:]:
        for place, lead in enumerate([2, 5.5]):
            mean, covariance, _ = rotor.exact(seen, start + lead, until=start)
            one = run.isel(time=row, lead=place)
            deviations = np.sqrt(np.diag(covariance))
            assert_allclose(one.lead_mean, mean, atol=1e-8)
            assert_allclose(one.lead_spread, deviations, atol=1e-8)
            standard = (one.lead_state_quantile.values - mean[:, None]) / deviations[:, None]
            assert_allclose(standard, [stats.norm.ppf(LEVELS)] * 3, atol=0.06)
            for sensor, span in ((0, 2.0), (1, 0.0)):
                exact = exact_reading(seen, start, start + lead, sensor, span)
                assert_allclose(one.lead_predicted[sensor], exact[0], atol=1e-8)
                assert_allclose(one.lead_quantile[sensor], normal_quantiles(*exact), atol=0.06)


def test_a_total_that_has_begun_is_exact_where_one_is_observed_and_else_unknown():
    seen = [
        rotor.observed([4, 8], sensors=[0], span=4, statistic="sum"),
        rotor.observed(TIMES, sensors=[1]),
    ]
    with pytest.warns(da.DafilterWarning, match="lead 1 is shorter than a span of 4"):
        run = da.assimilate(rotor.model(), merge(seen), ETKF(), rotor.prior(), leads=1, time=0)
    predicted = run.lead_predicted.isel(lead=0, obs=0)
    assert predicted.dropna("time").time.values.tolist() == [7]
    assert_allclose(predicted.sel(time=7), exact_reading(seen, 7, 8, 0, 4.0)[0], atol=1e-8)


class Stepwise(da.AdditiveNoiseModel):
    """Its noise comes once in each forecast, however long that is."""

    size = 1

    def propagate(self, members, t0, t1):
        return members * 0.5 ** (t1 - t0)


def test_the_models_noise_comes_as_often_as_in_the_run():
    seen = da.Observations([1, 2, 3], [0.0, 1.0, 2.0], Identity(), Gaussian(1.0))
    prior = with_moments([0.0], [[1.0]], 20000)
    run = da.assimilate(Stepwise(noise=1.0), seen, ETKF(), prior, leads=[4], time=0, seed=0)
    expected = run.analysis_spread[:, 0] ** 2 / 4**4 + sum(0.25**k for k in range(4))
    assert_allclose(run.lead_spread[:, 0, 0] ** 2, expected, rtol=0.04)


def noisy():
    model = rotor.model()
    model.noise = 0.05
    return model


@pytest.mark.parametrize("step", [ETKF(rotate=True), AnchoredKME(), ParticleFilter(), IEnKS()])
@pytest.mark.parametrize("window", [None, 2.0])
def test_the_run_keeps_its_bits(step, window):
    seen = merge(
        [rotor.observed([3, 6], sensors=[0], span=3, statistic="mean"), rotor.observed(TIMES)]
    )
    keys = {"time": 0, "seed": 3, "window": window, "lag": 1, "forecast_times": [12]}
    plain = da.assimilate(noisy(), seen, step, rotor.prior(), **keys)
    run = da.assimilate(noisy(), seen, step, rotor.prior(), leads=[3, 4], lead_members=True, **keys)
    xr.testing.assert_equal(run[list(plain.data_vars)], plain[list(plain.data_vars)])
    assert run.verified_crps.count() > 5


def test_every_third_analysis_gives_what_it_would_give_among_all():
    def go(**keys):
        seen = rotor.observed(TIMES)
        return da.assimilate(noisy(), seen, ETKF(), rotor.prior(), leads=[1, 2], seed=0, **keys)

    every, thinned = go(), go(lead_every=3)
    assert_array_equal(thinned.lead_quantile[::3], every.lead_quantile[::3])
    assert thinned.lead_mean.dropna("time").time.values.tolist() == [1, 4, 7]
    assert diagnostics.scores_by_lead(thinned).forecasts.values.tolist() == [[3, 3], [2, 2]]


def test_weighted_members_count_by_their_weights():
    prior = np.linspace(-5, 5, 4001)[:, None]
    seen = da.Observations([0], [1.0], Identity(), Gaussian(1.0))
    step = ParticleFilter(threshold=0)
    run = da.assimilate(
        LinearModel([[2.0]]),
        seen,
        step,
        prior,
        leads=1,
        quantiles=LEVELS,
        lead_members=True,
        seed=0,
    )
    assert_allclose(run.lead_state_quantile[0, 0, 0], stats.norm.ppf(LEVELS, 2, 2), atol=0.02)
    assert_allclose(run.lead_quantile[0, 0, 0], stats.norm.ppf(LEVELS, 2, 5**0.5), atol=0.12)
    assert_allclose(run.lead_weight[0] @ run.lead_ensemble[0, 0], 2, atol=1e-3)


def test_an_estimated_error_size_enters_with_its_own_uncertainty():
    model = da.Estimating(LinearModel([[1.0]]), sensors={"sd": stats.lognorm(1.0)})
    silent = da.Observations([0], [np.nan], Identity(), lambda p: Gaussian(p.sd**2))
    run = da.assimilate(
        model, silent, ETKF(), np.zeros((20000, 1)), leads=1, quantiles=[0.6, 0.97], seed=0
    )
    rng = np.random.default_rng(0)
    exact = np.quantile(rng.lognormal(0, 1, 10**6) * rng.normal(size=10**6), [0.6, 0.97])
    assert_allclose(run.lead_quantile[0, 0, 0], exact, rtol=0.15)


def test_a_heading_is_forecast_and_scored_across_north():
    class Turning(da.AdditiveNoiseModel):
        names, periodic_range = ("heading",), {"heading": (0, 360)}

        def propagate(self, members, t0, t1):
            return members + 10 * (t1 - t0)

    seen = da.Observations(range(4), [340, 350, 0, 10], Subset([0]), Gaussian(4.0))
    run = da.assimilate(Turning(), seen, ETKF(), with_moments([340], [[4]], 200), leads=[1], seed=0)
    assert np.ptp(run.lead_quantile.values, axis=-1).max() < 10
    scores = diagnostics.scores_by_lead(run)
    assert scores.rmse.item() < 0.1
    assert_allclose(scores.persistence_rmse, 10)


class Fresh(da.ForecastModel):
    """A skewed rate that forgets its past, so that every forecast is exactly right."""

    names = ("rate",)
    parameters = {"sigma": 1.2}

    def advance(self, members, t0, t1, rng):
        return rng.lognormal(0.5, self.parameters["sigma"], members.shape)


def counted(sigma=1.2, cycles=400, **keys):
    rng = np.random.default_rng(1)
    counts = rng.poisson(rng.lognormal(0.5, 1.2, cycles))
    seen = da.Observations(np.arange(1, cycles + 1), counts, Identity(), Poisson())
    parts = Fresh(sigma=sigma), seen, ParticleFilter(jitter=0, threshold=1), np.ones((1000, 1))
    return counts, da.assimilate(*parts, time=0, seed=0, **keys)


def crps_by_definition(draws, y):
    """∫ (F(x) − 1[y ≤ x])² dx, which for whole numbers is a sum."""
    grid = np.arange(max(draws.max(), y.max()) + 1)
    shares = np.searchsorted(np.sort(draws), grid, "right") / len(draws)
    return ((shares - (y[:, None] <= grid)) ** 2).sum(axis=1).mean()


def test_a_right_forecast_of_skewed_counts_is_scored_as_right():
    counts, run = counted(leads=[1], open_loop=True)
    rng = np.random.default_rng(2)
    right = crps_by_definition(rng.poisson(rng.lognormal(0.5, 1.2, 10**5)), counts[1:])
    for level in (0.5, 0.9):
        scores = diagnostics.scores_by_lead(run, level).squeeze()
        assert abs(scores.coverage - level) < 0.05
        assert abs(scores.open_loop_coverage - level) < 0.05
    assert_allclose([scores.crps, scores.open_loop_crps], right, rtol=0.02)
    assert_allclose(scores.climatology_crps, crps_by_definition(counts, counts[1:]))
    changes = np.diff(counts)
    either_way = np.concatenate([changes, -changes])
    lowest = either_way.min()
    assert_allclose(
        scores.persistence_crps, crps_by_definition(either_way - lowest, changes - lowest)
    )
    assert_allclose(scores.skill_over_persistence, 1 - scores.crps / scores.persistence_crps)
    quantiles = run.lead_quantile.values[:-1, 0, 0]
    assert (quantiles % 1 == 0).all()
    y = counts[1:, None]
    assert_allclose(
        scores.wis, (2 * ((y < quantiles) - run["quantile"].values) * (quantiles - y)).mean()
    )
    assert not [verdict for verdict in diagnostics.verdicts(run) if "intervals" in verdict.kind]

    # The cycles' own forecasts are judged by their members too.
    assert_allclose(diagnostics.crps(run)[1:].mean(), right, rtol=0.02)
    assert_allclose(diagnostics.rank_histogram(run), 0.1, atol=0.04)
    assert_allclose(diagnostics.coverage(run, [0.5, 0.9]), [0.5, 0.9], atol=0.05)


def walk(noise, truth_noise=1.0, **keys):
    twin = da.simulate(
        LinearModel([[1.0]], noise=truth_noise),
        Identity(),
        Gaussian(0.1),
        start=[0],
        times=range(1, 301),
        model_noise=True,
        seed=0,
    )
    parts = (
        LinearModel([[1.0]], noise=noise),
        twin.observations,
        ETKF(),
        with_moments([0], [[1]], 80),
    )
    return da.assimilate(*parts, leads=[1, 3], truth=twin.truth, seed=0, ensembles=0, **keys)


@pytest.mark.parametrize(
    ("noise", "kinds"), [(0.2, ["intervals-too-narrow"]), (1, []), (8, ["intervals-too-wide"])]
)
def test_intervals_are_judged(noise, kinds):
    found = [verdict.kind for verdict in diagnostics.verdicts(walk(noise))]
    assert [kind for kind in found if kind.startswith("intervals")] == kinds


def test_scores_of_a_period_and_against_the_truth():
    run = walk(1.0)
    scores = diagnostics.scores_by_lead(run, issued=(100, 199))
    assert scores.forecasts.values.tolist() == [[100], [100]]
    starts = run.sel(time=slice(100, 199), lead=3)
    later = run.sel(time=slice(103, 202))
    misses = starts.lead_predicted.values - later.observation.values
    assert_allclose(scores.rmse[1], np.sqrt((misses**2).mean()))
    assert_allclose(scores.bias[1], misses.mean())
    assert_allclose(
        scores.state_rmse[1] ** 2, ((starts.lead_mean - later.truth.values) ** 2).mean()
    )
    assert diagnostics.scores_by_lead(run, burn_in=50).forecasts.values.tolist() == [[249], [247]]


def test_a_changing_network_with_its_own_errors():
    sensors = np.array([[0, 1], [1, -1], [0, -1], [1, 0]])
    values = np.where(sensors < 0, np.nan, 1.0)
    variances = np.where(sensors == 0, 4.0, 0.01)
    seen = da.Observations(
        range(4), values, Identity(), Gaussian(1.0), sensors=sensors, variances=variances
    )
    run = da.assimilate(
        LinearModel(np.eye(2)),
        seen,
        ETKF(),
        np.ones((4000, 2)),
        leads=1,
        quantiles=[0.8413],
        seed=0,
    )
    assert run.lead_quantile.dims == ("time", "lead", "sensor", "quantile")
    assert_allclose(run.lead_quantile[:, 0, :, 0] - 1, [[2, 0.1]] * 4, rtol=0.1)
    scores = diagnostics.scores_by_lead(run).squeeze("lead")
    assert scores.forecasts.values.tolist() == [2, 2]
    assert_allclose(scores.crps, 0.2337 * np.array([2, 0.1]), rtol=0.06)  # (√2 − 1) / √π


def test_a_forecast_that_fails_is_counted_and_the_run_goes_on():
    class Ending(da.AdditiveNoiseModel):
        size = 1

        def propagate(self, members, t0, t1):
            return members * (np.nan if t1 > 5 else 1.0)

    seen = da.Observations(range(5), np.ones(5), Identity(), Gaussian(1.0))
    with pytest.warns(da.DafilterWarning, match="forecast from 3 has failed"):
        run = da.assimilate(Ending(), seen, ETKF(), [[0.0], [1.0]], leads=[1, 3])
    assert run.lead_failed.values.tolist() == [[0, 0]] * 3 + [[0, 1]] * 2
    assert_array_equal(run.lead_mean[..., 0].isnull(), run.lead_failed)
    assert "forecasts-failed" in [verdict.kind for verdict in diagnostics.verdicts(run)]


def forced(**keys):
    model = LinearModel([[0.5]], control=[[1.0]])
    model.forcing = da.Forcing(range(12), {"rain": np.arange(12.0)}, "previous", **keys)
    return model


def test_forcing_that_was_not_known_is_said():
    seen = da.Observations(range(5), np.ones(5), Identity(), Gaussian(1.0))
    run = da.assimilate(forced(), seen, ETKF(), [[0.0], [1.0]], leads=[2])
    assert "(rain) that came after them" in diagnostics.scores_by_lead(run).caveat
    assert "would not have been known" in da.report(run)
    run = da.assimilate(forced(known_ahead=True), seen, ETKF(), [[0.0], [1.0]], leads=[2])
    assert "caveat" not in diagnostics.scores_by_lead(run).attrs


class Undrawn(da.ErrorLaw):
    def negative_log_density(self, y, predicted):
        return (y - predicted) ** 2 / 2

    def variance(self, predicted):
        return np.ones(len(predicted))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"leads": [9]}, r"covers 0 to 12, but the run needs 0 to 13\. That is for the lead 9"),
        ({"leads": [0, 1]}, "above 0"),
        ({"leads": [1, 1]}, "twice"),
        ({"leads": [np.timedelta64(1, "D")]}, "plain numbers"),
        ({"leads": [1], "quantiles": [5, 95]}, "between 0 and 1"),
        (
            {"leads": np.linspace(1, 2, 10**6), "quantiles": np.linspace(0.1, 0.9, 10**5)},
            "fewer `leads`",
        ),
        ({"leads": [1], "law": Undrawn()}, "Give it a `sample` method"),
    ],
)
def test_bad_input_is_refused_before_the_run(tmp_path, keys, message):
    keys = dict(keys)
    seen = da.Observations(range(5), np.ones(5), Identity(), keys.pop("law", Gaussian(1.0)))
    with pytest.raises(da.InputError, match=message):
        da.assimilate(forced(), seen, ETKF(), [[0.0], [1.0]], out=tmp_path / "run.nc", **keys)
    assert not list(tmp_path.iterdir())


def test_a_free_forecast_says_what_the_sensors_will_read():
    seen = rotor.observed([2, 4], sensors=[0], span=2, statistic="sum")
    run = da.assimilate(
        rotor.model(),
        seen,
        ETKF(),
        rotor.prior(20000),
        forecast_times=[5, 6, 9],
        quantiles=LEVELS,
        seed=0,
    )
    assert run.predicted_mean[:3].isnull().all()  # the third's span began before the last analysis
    for row, end in ((3, 6), (4, 9)):
        exact = exact_reading(seen, 4, end, 0, 2.0)
        assert_allclose(
            [run.predicted_mean[row, 0], run.predicted_spread[row, 0]], exact, atol=1e-8
        )
        assert_allclose(run.predicted_quantile[row, 0], normal_quantiles(*exact), atol=0.08)


def test_error_bars_alone_give_no_skill_over_persistence():
    walk = np.random.default_rng(0).normal(size=300).cumsum()
    seen = da.Observations(range(300), walk, Identity(), Gaussian(1e-6))
    prior = da.gaussian_ensemble(0.0, 1.0, 200, seed=0)
    run = da.assimilate(LinearModel([[1.0]], noise=1.0), seen, ETKF(), prior, leads=[1], seed=0)
    assert abs(diagnostics.scores_by_lead(run).skill_over_persistence) < 0.03


def test_forecasts_are_judged_on_the_data_that_nothing_was_learned_from():
    steps = np.random.default_rng(0).normal(size=300) * np.repeat([1, 1.6], [240, 60])
    seen = da.Observations(range(300), steps.cumsum(), Identity(), Gaussian(1e-4))
    parts = LinearModel([[1.0]], noise="auto"), seen, ETKF(), np.linspace(-2, 2, 50)[:, None]
    run = da.assimilate(*parts, leads=[1], learn_until=239, seed=0)
    later = diagnostics.scores_by_lead(run, issued=(239, 299)).coverage.item()
    assert later < 0.8 < diagnostics.scores_by_lead(run).coverage
    assert f"{later:.0%} of 60 inside" in key_figures(run)["later lead 1"]
    assert "intervals-too-narrow" in [verdict.kind for verdict in diagnostics.verdicts(run)]
