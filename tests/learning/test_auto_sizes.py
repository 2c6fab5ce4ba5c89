"""Sizes that are "auto", against the exact Kalman filter's maximum likelihood and the truth."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import dafilter as da
from dafilter import diagnostics
from dafilter._casefile.source import parse_settings
from dafilter._driver.learning import trials
from dafilter.diagnostics._series import as_run
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF, LETKF, AnchoredKME, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import (
    Censored,
    Gaussian,
    Identity,
    Laplace,
    LogNormal,
    NegativeBinomial,
    StudentT,
    Subset,
    merge,
)

AUTO = {"model.noise": "auto", "observations.error.variance": "auto", "prior.members": 6}
PRIOR = np.array([[-2.0], [-1.0], [0.0], [1.0], [2.0]])


def walk(count=40, noise=1.0, error=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(0, noise**0.5, count).cumsum() + rng.normal(0, error**0.5, count)


def learned(y, model=None, law=None, *, step=None, prior=PRIOR, of_series=None, **keys):
    seen = da.Observations(range(len(y)), y, Identity(), law or Gaussian("auto"), **of_series or {})
    model = model or LinearModel([[1.0]], noise="auto")
    return da.assimilate(model, seen, step or ETKF(), prior, **{"seed": 0} | keys)


def most_likely(A, H, y, members):
    """The noise of each component and the error of each sensor, by the exact filter."""

    def cost(logs):
        Q, R = np.diag(np.exp(logs[: len(A)])), np.exp(logs[len(A) :])
        mean, P, total = members.mean(axis=0), np.atleast_2d(np.cov(members.T)), 0.0
        for row in y:
            for h, value, r in zip(H, row, R, strict=True):
                if np.isfinite(value):
                    s, miss = h @ P @ h + r, value - h @ mean
                    total += (np.log(s) + miss**2 / s) / 2
                    mean, P = mean + P @ h * miss / s, P - np.outer(P @ h, P @ h) / s
            mean, P = A @ mean, A @ P @ A.T + Q
        return total

    return np.exp(optimize.minimize(cost, np.zeros(len(A) + len(H)), method="L-BFGS-B").x)


@pytest.mark.parametrize("name", ["etkf", "anchored"])
def test_the_nile_has_the_published_maximum(name):
    run = da.run_case("nile", AUTO | {"filter": name})
    assert_allclose(run.learned_error_variance, 15099, rtol=0.02)  # Durbin and Koopman (2012)
    assert_allclose(run.learned_noise, 1469.1, rtol=0.03)
    assert_allclose(run.learned_error_variance_sd, 3146, rtol=0.15)  # by the exact curvature
    assert_allclose(run.learned_noise_sd, 1280, rtol=0.15)
    assert diagnostics.verdicts(run) == []
    assert "caveat" in diagnostics.skill(run).attrs

    # The summary's lines go into a case as they are, and give this very run.
    noise, error = (key_figures(run)[f"for [{table}]"] for table in ("model", "observations"))
    pasted = parse_settings([f"model.{noise}", f"observations.{error}"])
    again = da.run_case("nile", pasted | {"filter": name, "prior.members": 6})
    assert_allclose(again.analysis_mean, run.analysis_mean, rtol=1e-3)


def test_two_states_and_two_sensors_with_gaps_in_unlike_units():
    A, H = np.array([[0.9, 0.2], [0.0, 0.7]]), np.eye(2)
    model = LinearModel(A, noise=[0.5, 2.0])
    keys = {"start": [0, 0], "times": np.arange(100), "model_noise": True, "seed": 3}
    y = da.simulate(model, Identity(), Gaussian([1.0, 0.6]), **keys).observations.values
    y[20:30] = y[50:60, 0] = np.nan
    members = da.gaussian_ensemble([0, 0], 4.0, 8, seed=0).members
    exact = most_likely(A, H, y, members)

    units = np.array([1e-7, 1e5])
    run = learned(
        y * units, LinearModel(A * units[:, None] / units, noise="auto"), prior=members * units
    )
    found = np.append(run.learned_noise / units**2, run.learned_error_variance / units**2)
    assert_allclose(found, exact, rtol=0.05)


@pytest.mark.parametrize(
    ("law", "true", "others"),
    [(StudentT, 0.3, [5]), (Laplace, 2.0, []), (LogNormal, 0.2, []), (NegativeBinomial, 8.0, [])],
)
def test_every_law_has_its_size_learned(law, true, others):
    y = law(true, *others).sample(np.full((250, 1), 50.0), np.random.default_rng(0))
    run = learned(y, LinearModel([[1.0]]), law("auto", *others), prior=50 + 0.01 * PRIOR)
    assert_allclose(
        run.learned_error_variance, law(true, *others).variance(np.array([50.0])), rtol=0.3
    )
    assert "learned_noise" not in run


def test_a_plugin_law_and_a_wrapped_one_too():
    class Halved(da.ErrorLaw):
        size_argument = "width"

        def __init__(self, width):
            self.sd = np.asarray(width) / 2

        def negative_log_density(self, y, predicted):
            return 0.5 * ((y - predicted) / self.sd) ** 2 + np.log(2.5066 * self.sd)

        def variance(self, predicted):
            return np.full(len(predicted), self.sd**2)

    y = np.random.default_rng(0).normal(0, 3, 60)
    still = {"model": LinearModel([[1.0]]), "prior": 1e-6 * PRIOR}
    run = learned(y, law=Halved(width="auto"), **still)
    assert_allclose(
        json.loads(run.attrs["learning"])["sizes"][0]["value"] ** 2 / 4, (y**2).mean(), 0.02
    )
    law = Censored(Gaussian("auto"), lower=-99.0)
    assert_allclose(learned(y, law=law, **still).learned_error_variance, (y**2).mean(), rtol=0.02)


def test_each_kind_of_sensor_and_only_the_entries_that_ask():
    rng = np.random.default_rng(1)
    level = rng.normal(size=60).cumsum()
    kinds = [
        da.Observations(range(60), level + rng.normal(0, sd, 60), Subset([0]), law)
        for sd, law in ((0.1, Gaussian(0.01)), (5.0, Gaussian("auto")))
    ]
    model = LinearModel(np.eye(2), noise=["auto", 0.25])
    run = da.assimilate(
        model, merge(kinds), ETKF(), da.gaussian_ensemble([0, 0], 1, 8, seed=0), seed=0
    )
    assert_allclose(run.learned_noise, [np.diff(level).var(), 0.25], rtol=0.15)
    assert_allclose(
        run.learned_error_variance, [0.01, (kinds[1].values[:, 0] - level).var()], rtol=0.1
    )
    assert run.learned_noise_sd[1] == run.learned_error_variance_sd[0] == 0


def test_a_field_has_one_size_and_may_be_localised():
    def ring(noise):
        model = LinearModel(0.9 * np.roll(np.eye(20), 1, axis=0), noise=noise)
        model.positions = da.Space(np.arange(20), period=20)
        return model

    keys = {"start": np.zeros(20), "times": np.arange(60), "model_noise": True, "seed": 0}
    y = da.simulate(ring(0.3), Identity(), Gaussian(2.0), **keys).observations.values
    prior = da.gaussian_ensemble(np.zeros(20), 1.0, 30, seed=0)
    run = learned(y, ring("auto"), step=LETKF(localisation=1.0), prior=prior)
    assert len(json.loads(run.attrs["learning"])["sizes"]) == 2
    assert_allclose(run.learned_noise, 0.3, rtol=0.3)
    assert_allclose(run.learned_error_variance, 2.0, rtol=0.15)


def test_spans():
    keys = {"span": 1.0, "statistic": "sum"}
    twin = da.simulate(
        LinearModel([[1.0]], noise=4.0), Identity(), Gaussian(9.0), start=[0], model_noise=True,
        times=np.arange(1, 81), seed=0, **keys,
    )  # fmt: skip
    seen = twin.observations.using(Identity(), Gaussian("auto"))
    run = da.assimilate(LinearModel([[1.0]], noise=4.0), seen, ETKF(), PRIOR, seed=0)
    assert abs(run.learned_error_variance - 9) < 2 * run.learned_error_variance_sd < 6


def test_outliers_do_not_swell_the_error():
    y = walk(80, 0.1)
    clean = learned(y).learned_error_variance
    y[[30, 55]] += 25
    run = learned(y, of_series={"outlier_threshold": 4})
    assert_allclose(run.learned_error_variance, clean, rtol=0.1)


def test_later_data_have_no_say():
    y = walk(60)
    run = learned(y, learn_until=39)
    assert_array_equal(run.learned_noise, learned(y[:40]).learned_noise)
    assert "40 cycles" in key_figures(run)["take care"]
    assert "later forecast error" in key_figures(run)
    assert "caveat" in diagnostics.skill(run).attrs
    assert "caveat" not in diagnostics.skill(run, burn_in=40).attrs


@pytest.mark.parametrize(
    ("y", "model", "law", "kind"),
    [
        (np.tile([1.0, -1.0], 20), None, None, "size-at-zero"),
        (np.arange(40.0) ** 1.5, None, None, "size-at-zero"),
        (
            np.random.default_rng(0).normal(size=60),
            LinearModel([[0.0]], noise="auto"),
            None,
            "sizes-tied",
        ),
        (np.full(30, 50.0), LinearModel([[1.0]]), NegativeBinomial("auto"), "size-unbounded"),
    ],
)
def test_what_the_record_cannot_settle_is_said(y, model, law, kind):
    with pytest.warns(da.DafilterWarning):
        run = learned(y, model, law, prior=PRIOR + y[0])
    assert kind in [verdict.kind for verdict in diagnostics.verdicts(run)]


def test_the_noise_of_what_no_sensor_informs_is_unknown():
    seen = da.Observations(range(40), walk(), Subset([0]), Gaussian(1.0))
    prior = da.gaussian_ensemble([0, 0], 1, 8, seed=0)
    with pytest.warns(da.DafilterWarning, match="says nothing of the noise of component 1"):
        da.assimilate(LinearModel(np.eye(2), noise="auto"), seen, ETKF(), prior, seed=0)


def test_a_size_at_which_the_filter_fails_is_only_a_bad_size():
    model = LinearModel([[1.0]], noise="auto")
    model.log_transform = True  # so a large noise, which makes a member negative, is refused
    y = 30 + walk(40)
    run = learned(y, model, Gaussian(1.0), prior=30 + 10 * PRIOR)
    assert_allclose(
        run.learned_noise, learned(y, law=Gaussian(1.0), prior=30 + 10 * PRIOR).learned_noise, 0.3
    )


def test_bad_input():
    with pytest.raises(da.InputError, match="too short to learn from"):
        learned(walk(8))
    with pytest.raises(da.InputError, match="learn_until = -5 is too short"):
        learned(walk(), learn_until=-5)
    with pytest.raises(da.InputError, match="an error of its own"):
        learned(walk(), of_series={"variances": np.ones(40)})
    with pytest.raises(da.InputError, match="Give 19 or more"):
        learned(walk(), learn_passes=5)
    with pytest.warns(da.DafilterWarning, match="not settled"):
        assert json.loads(learned(walk(), learn_passes=19).attrs["learning"])["passes"] <= 19
    with pytest.warns(da.DafilterWarning, match="learn_until has no effect"):
        learned(walk(), LinearModel([[1.0]]), Gaussian(1.0), learn_until=20)
    with pytest.raises(da.InputError, match='variance of Gaussian is "auto"'):
        da.update(PRIOR, da.Likelihood(Identity(), Gaussian("auto"), [1.0]), AnchoredKME())
    with pytest.raises(da.InputError, match='noise is "auto"'):
        da.Cycle(LinearModel([[1.0]], noise="auto"), ParticleFilter(), PRIOR).forecast(1)


def test_a_stop_loses_no_pass_and_a_resume_keeps_the_sizes(tmp_path, monkeypatch):
    y, out = walk(50), tmp_path / "run.nc"
    made, evidence = [], trials.evidence

    def counted(filtering, trial):
        made.append(trial)
        if len(made) == stop:
            raise KeyboardInterrupt
        return evidence(filtering, trial)

    monkeypatch.setattr(trials, "evidence", counted)
    stop = 10
    with pytest.raises(KeyboardInterrupt):
        learned(y[:40], out=out, seed=None)
    with learned(y[:40], out=out, seed=None, resume=True) as first:
        first.load()
    assert len(made) == json.loads(first.attrs["learning"])["passes"] - 4 + 1  # without the pilots
    with learned(y, out=out, seed=None, resume=True) as longer:
        assert len(made) == json.loads(first.attrs["learning"])["passes"] - 4 + 1
        unbroken = learned(y, seed=first.attrs["seed"], learn_until=39)
        xr.testing.assert_equal(longer.analysis_mean, unbroken.analysis_mean)
    with pytest.raises(da.InputError, match="learn_until was None and is now 30"):
        learned(y, out=out, seed=None, resume=True, learn_until=30)
    recent = da.Observations([50], [np.nan], Identity(), Gaussian("auto"))
    model = LinearModel([[1.0]], noise="auto")
    with da.assimilate(model, recent, ETKF(), PRIOR, out=out, resume=True) as latest:
        xr.testing.assert_equal(latest.learned_error_variance, first.learned_error_variance)
    cycle = da.Cycle.load(out, LinearModel([[1.0]], noise="auto"), ETKF())
    assert cycle.model.noise == first.learned_noise.item()


@pytest.mark.slow
def test_workers_give_the_same():
    xr.testing.assert_equal(learned(walk(), workers=2), learned(walk()))


def test_series_learn_apart_and_a_forecast_takes_the_sizes_up(cli, tmp_path):
    data = {"calm": walk(30, seed=1), "wild": 100 * walk(30, seed=1)}
    rows = [f"{t},{place},{x:.17g}" for place, y in data.items() for t, x in enumerate(y)]
    (tmp_path / "y.csv").write_text("\n".join(["time,place,level", *rows]))
    (tmp_path / "case.toml").write_text("""
seed = 0
filter = "etkf"
series.by = "place"
forecast.leads = [1]
model = { name = "linear", matrix = [[1.0]], noise = "auto" }
prior = { mean = 0.0, variance = 1e8, members = 5 }
observations = { file = "y.csv", error = { name = "gaussian", variance = "auto" } }
""")
    assert "takes up to" in cli("check", "case.toml")[1]
    assert "For each series: Learning 2" in cli("run", "case.toml", "-o", "run.nc")[1]
    with da.open_run("run.nc") as run:
        calm, wild = run.learned_noise.values.ravel()
        assert wild / calm == pytest.approx(1e4, rel=0.05)
        assert "noise of component 0" in key_figures(as_run(run.sel(series="wild")))
        variance = run.analysis_spread[:, -1, 0] ** 2 + run.learned_noise[:, 0]
    assert cli("export", "run.nc", "-o", "run.csv")[0] == 0
    ahead = da.run_case("case.toml", {"seed": 0}, forecast_from="run.nc")
    assert (ahead.lead_spread.values.ravel() ** 2 < 5 * variance).all()
    assert_array_equal(ahead.learned_noise.values.ravel(), [calm, wild])
