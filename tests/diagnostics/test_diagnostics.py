import functools
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import scoringrules
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import dafilter as da
from dafilter import diagnostics, plots
from dafilter.diagnostics import _series
from dafilter.filters import ETKF, AnchoredKME
from dafilter.models import LinearModel, Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Subset


def hidden_truth(run):
    return run.drop_vars(["truth", "rmse_forecast", "rmse_analysis"])


@pytest.fixture(scope="module")
def calibrated():
    """A filter whose model, noise and errors are all right, with gaps."""
    model = LinearModel([[0.8, 0.3], [-0.3, 0.8]], noise=1)
    times = np.arange(1, 3001)
    twin = da.simulate(
        model, Identity(), Gaussian([1, 4]), start=0, times=times, model_noise=True, seed=0
    )
    twin.observations.values[::7, 0] = twin.observations.values[100:150] = np.nan
    prior = da.gaussian_ensemble([0, 0], 1, 99, seed=0)
    return da.assimilate(model, twin.observations, ETKF(), prior, truth=twin.truth, seed=0)


@pytest.mark.parametrize("view", [lambda run: run, hidden_truth], ids=["truth", "no truth"])
def test_a_calibrated_filter_looks_so(calibrated, view):
    run = view(calibrated)
    assert_allclose(diagnostics.coverage(run), [0.5, 0.9, 0.95], atol=0.025)
    assert_allclose(
        diagnostics.rank_histogram(run).values.reshape(5, -1).sum(axis=1), 0.2, atol=0.025
    )
    statistics = diagnostics.innovation_statistics(run)
    assert list(statistics.observations) == list(run.observation.count("time"))
    assert_allclose(
        [statistics["size"] - 1, statistics.bias, statistics.autocorrelation], 0, atol=0.06
    )
    assert_allclose(diagnostics.desroziers(run).estimated, [1, 4], rtol=0.1)
    assert diagnostics.verdicts(run) == []


def test_crps_equals_the_scoring_librarys(calibrated):
    run = da.run_case("lorenz63", {"filter": "pf", "twin.cycles": 40, "output.ensembles": 3})
    kept = run.isel(ensemble_time=slice(7, None))
    members = kept.analysis_ensemble.values.transpose(0, 2, 1)
    weights = np.broadcast_to(kept.analysis_weight.values[:, None], members.shape)
    truth = run.truth.sel(time=kept.ensemble_time).values
    expected = scoringrules.crps_ensemble(
        truth, members, ens_w=weights, estimator="nrg", backend="numpy"
    )
    assert_allclose(diagnostics.crps(run), expected.mean(axis=1))
    assert_allclose(
        diagnostics.effective_size(run.drop_vars("effective_size")),
        1 / (run.analysis_weight**2).sum("member"),
    )

    sizes = np.hypot(calibrated.predicted_spread, calibrated.observation_error).values
    normal = scoringrules.crps_normal(calibrated.innovation.values, 0.0, sizes, backend="numpy")
    assert_allclose(diagnostics.crps(hidden_truth(calibrated)), xr.DataArray(normal).mean("dim_1"))


def test_error_bars_and_autocorrelation_of_an_autoregression(calibrated):
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=3000))
    run = calibrated.assign(rmse_analysis=("time", 10 + series))
    assert diagnostics.rmse_and_spread(run).rmse_standard_error == pytest.approx(
        5 / 3000**0.5, rel=0.25
    )
    sizes = np.hypot(run.predicted_spread, run.observation_error)
    statistics = diagnostics.innovation_statistics(
        run.assign(innovation=sizes * (2 + series[:, None]))
    )
    assert_allclose([statistics.autocorrelation[1], statistics.bias[1]], [0.8, 2], rtol=0.1)
    assert diagnostics.evidence(run)[-1] == pytest.approx(run.log_evidence.values.sum())


@pytest.mark.parametrize(("start", "first"), [(5, 10), (20, 20)])
def test_a_slice_keeps_its_burn_in_and_its_free_forecast_apart(start, first):
    settings = {"twin.cycles": 40, "twin.burn_in": 10, "forecast": {"interval": 1, "cycles": 9}}
    run = da.run_case("lorenz63", settings)
    found = diagnostics.rmse_and_spread(run.isel(time=slice(start, None)))
    assert_allclose(found.rmse, run.rmse_analysis[first:40].mean())


def test_some_components_are_judged_and_drawn_on_their_own(calibrated):
    second = calibrated.isel(state=[1])
    expected = abs(second.analysis_mean - second.truth).mean()
    assert_allclose(diagnostics.rmse_and_spread(second).rmse, expected)
    labels = [line.get_label() for line in plots.trajectory(second, ax=Figure().subplots()).lines]
    assert "observed" not in labels  # which would be the first component's
    for part in (calibrated.isel(state=1), calibrated.isel(time=1), calibrated[["analysis_mean"]]):
        with pytest.raises(da.InputError, match="keeps its dimensions"):
            diagnostics.verdicts(part)


def test_many_replaced_members_are_pointed_out(calibrated):
    failing = calibrated.assign(replaced=xr.full_like(calibrated.log_evidence, 50))
    assert [verdict.kind for verdict in diagnostics.verdicts(failing)] == ["many-replaced"]


def test_sensors_of_a_changing_network_are_told_apart():
    sensors = np.tile([[1, 0], [0, -1]], (20, 1))
    values = np.where(sensors < 0, np.nan, 10.0 * sensors)
    seen = da.Observations(
        range(40), values, Subset([0, 0]), Gaussian(1), sensors=sensors, names=["a", "b"]
    )
    run = da.assimilate(LinearModel([[1.0]]), seen, ETKF(), np.zeros((2, 1)))
    statistics = diagnostics.innovation_statistics(run)
    assert (list(statistics.observations), list(statistics.bias)) == ([40, 20], [0, 10])


@pytest.mark.slow
def test_a_file_is_read_in_blocks_with_the_same_answers(tmp_path, calibrated, monkeypatch):
    functions = [getattr(diagnostics, name) for name in diagnostics.__all__ if name.islower()]
    functions.remove(diagnostics.on_grid)  # which loads what it is given
    functions.remove(diagnostics.fit_by_group)  # which is for a calibration
    functions.remove(diagnostics.observation_statistics)  # and this for analyses of files
    functions.remove(diagnostics.scores_by_lead)  # and this for a run with leads
    expected = [function(calibrated) for function in functions]
    calibrated.to_netcdf(tmp_path / "run.nc")
    monkeypatch.setattr(_series, "_VALUES_AT_ONCE", 3000)
    with xr.open_dataset(tmp_path / "run.nc") as stored:
        tracemalloc.start()
        found = [function(stored) for function in functions]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < calibrated.analysis_ensemble.nbytes / 3
    for one, other in zip(found, expected, strict=True):
        if isinstance(one, xr.Dataset | xr.DataArray):
            xr.testing.assert_allclose(one, other)
        else:
            assert one == other


def flawed(system, seed, step=None, stated=1.0, offset=0.0, noise=1.0, members=None):
    """`stated` and `noise` multiply the true error variance and model noise; `offset` is sensor 1's."""
    kind, start, interval, members = {
        "lorenz63": (Lorenz63, [1.5, -1.5, 25.5], 0.1, members or 30),
        "lorenz96": (functools.partial(Lorenz96, 12), np.sin(np.arange(12.0)), 0.05, members or 40),
    }[system]
    times, model = interval * np.arange(1, 801), kind(noise=0.3 * noise)
    twin = da.simulate(
        kind(noise=0.3),
        Identity(),
        Gaussian(1),
        start=start,
        times=times,
        model_noise=True,
        seed=seed,
    )
    twin.observations.values[:, 1] += offset
    seen, prior = (
        twin.observations.using(Identity(), Gaussian(stated)),
        da.gaussian_ensemble(start, 0.1, members, seed=seed),
    )
    step = step or ETKF(inflation=1.02, rotate=True)
    return da.assimilate(
        model, seen, step, prior, truth=twin.truth, seed=seed, ensembles=0
    ).assign_attrs(burn_in=100)


FLAWS = {
    "healthy": ({}, None),
    "healthy default": ({"step": AnchoredKME()}, None),
    "little spread": ({"noise": 0.08}, "spread-too-small"),
    "understated": ({"stated": 0.25}, "error-too-small"),
    "understated, default": ({"stated": 0.25, "step": AnchoredKME()}, "error-too-small"),
    "overstated": ({"stated": 4}, "error-too-large"),
    "overstated, default": ({"stated": 4, "step": AnchoredKME()}, "error-too-large"),
    "biased": ({"offset": 1.5}, "biased-sensor"),
    "lost": ({"members": 2, "step": ETKF(inflation=0.7)}, "diverged"),
}


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("system", ["lorenz63", "lorenz96"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
@pytest.mark.one_in(2)
def test_a_run_made_wrong_gets_the_right_verdict_with_or_without_a_truth(system, flaw, seed):
    changes, kind = FLAWS[flaw]
    run = flawed(system, seed, **changes)
    for view in (run, hidden_truth(run)):
        found = diagnostics.verdicts(view)
        if flaw == "biased":  # a bias may well put some reading six deviations off
            found = [verdict for verdict in found if verdict.kind != "stray-readings"]
        assert [verdict.kind for verdict in found] == ([kind] if kind else [])
        assert flaw != "biased" or "sensor 1 by +" in found[0].finding


@pytest.mark.parametrize(
    ("noise", "offset", "kind"), [(1e-5, 0, "spread-too-small"), (0.01, 2, "biased-sensor")]
)
def test_a_drifting_estimate_is_told_from_a_sensor_that_slips(noise, offset, kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = rng.normal(0, 0.1, (400, 1)).cumsum(axis=0) + rng.normal(size=(400, 4))
        values[200:, 0] += offset
        seen = da.Observations(range(400), values, Subset([0] * 4), Gaussian(1))
        prior = da.gaussian_ensemble(0, 1, 50, seed=0)
        run = da.assimilate(LinearModel([[1.0]], noise=noise), seen, ETKF(), prior, seed=0)
        assert [verdict.kind for verdict in diagnostics.verdicts(run)] == [kind]


def test_a_parameter_pressed_against_its_bound_is_named():
    beyond_the_truth = {"parameters.F": {"prior": "uniform", "low": 2, "high": 3}}
    run = da.run_case("lorenz96", beyond_the_truth | {"twin.cycles": 300, "filter": "enkf"})
    assert "F is stuck at 3" in diagnostics.verdicts(run)[-1].finding


@pytest.mark.parametrize("case", ["lorenz63", "lorenz63-standard", "lorenz96", "nile", "lynx-hare"])
def test_bundled_cases_are_healthy(case):
    assert diagnostics.verdicts(da.run_case(case)) == []


@pytest.mark.filterwarnings("default")
def test_the_time_of_divergence_and_the_commands_warning(cli, calibrated):
    jumped = calibrated.assign(innovation=calibrated.innovation + 50 * (calibrated.time >= 700))
    assert diagnostics.divergence_time(jumped) == 700
    code, _, errors = cli("run", "lorenz96", "--set", "prior.members=3", "-q")
    assert code == 0
    assert "lost track at time" in errors


def dated_run(dates, names=("<script>alert(1)</script> $\\frac{$",), **options):
    model = LinearModel([[1.0]], noise=1)
    model.names, model.units = names, "m"
    seen = da.Observations(dates, np.arange(5.0), Identity(), Gaussian(1), names=names, units="m")
    return da.assimilate(
        model, seen, ETKF(), da.gaussian_ensemble(0, 1, 9, seed=0), seed=0, **options
    )


def test_plots_draw_the_data_on_the_given_axes():
    run = dated_run(np.arange("2020-01-01", "2020-01-06", dtype="datetime64[D]"), ["level"])
    for draw in (
        plots.error_and_spread,
        plots.space_time,
        plots.ranks,
        plots.prior_and_posterior,
        plots.trajectory,
    ):
        ax = Figure().subplots()
        assert draw(run, ax=ax) is ax
    lines = {line.get_label(): line for line in ax.lines}
    assert_allclose(lines["analysis"].get_ydata(), run.analysis_mean[:, 0])
    assert_allclose(lines["observed"].get_ydata(), np.arange(5))
    assert (ax.get_ylabel(), lines["analysis"].get_xdata()[0]) == ("level [m]", run.time.values[0])
    axes = plots.parameters(
        da.run_case("lynx-hare", {"prior.members": 50}), axes=Figure().subplots(4)
    )
    assert [ax.get_ylabel() for ax in axes] == ["alpha", "beta", "gamma", "delta"]


def test_a_free_forecast_is_drawn_as_one():
    days = np.arange("2020-01-01", "2020-01-08", dtype="datetime64[D]")
    run = dated_run(days[:5], ["level"], forecast_times=days[5:])
    lines = {line.get_label(): line for line in plots.overview(run).axes[0].lines}
    assert list(lines["analysis"].get_xdata()) == list(days[:5])
    assert list(lines["forecast"].get_xdata()) == list(days[4:])
    assert plots.prior_and_posterior(run, ax=Figure().subplots()).get_xlabel().endswith("01-05")
    for draw in (plots.trajectory, plots.parameters, plots.ranks, diagnostics.evidence):
        with pytest.raises(da.InputError, match="whole Dataset"):
            draw(run.analysis_mean)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_opens_with_verdicts_stands_alone_and_keeps_text_as_text(cli, tmp_path):
    dated_run(
        xr.date_range("2001-02-28", periods=5, calendar="360_day").values, out="odd.nc"
    ).close()
    cli("run", "lorenz96", "--set", "prior.members=3", "-o", "lost.nc")
    cli(
        "sweep",
        "lorenz63",
        "--filter=etkf,enkf",
        "--vary=prior.members=2,9",
        "--seeds=2",
        "-o",
        "sweep.nc",
    )
    assert cli("report", "lost.nc", "odd.nc", "sweep.nc")[::2] == (0, "")
    page = Page(tmp_path / "report.html")
    assert (
        page.text.index("lost track")
        < page.text.index("best setting")
        < page.text.index("Comparison")
    )
    assert "<script>alert(1)</script>" in page.text
    assert "script" not in page.tags
    assert len(page.sources) == 8
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert "End its name in .html" in cli("report", "odd.nc", "-o", "odd.nc")[2]


def test_results_pass_the_cf_checker(tmp_path):
    extras = {"twin.cycles": 9, "output.lag": 2, "output.ensembles": 2, "filter": "pf"}
    da.run_case("lorenz96", extras, out=tmp_path / "model-time.nc").close()
    da.run_case(
        "lynx-hare", {"prior.members": 9, "model.units": "pelts"}, out=tmp_path / "parameters.nc"
    ).close()
    days = xr.date_range("2001-02-28", periods=5).values
    seen = da.Observations(days, np.ones(5), Identity(), Gaussian(1))
    walk, prior = LinearModel([[1.0]], noise=0.1), da.gaussian_ensemble(1, 1, 9, seed=0)
    walk.bounds, walk.units = (0, None), "m"
    da.assimilate(walk, seen, AnchoredKME(), prior, ensembles=2, out=tmp_path / "dates.nc").close()
    dated_run(
        xr.date_range("2001-02-28", periods=5, calendar="360_day").values, out=tmp_path / "360.nc"
    ).close()
    globe = LinearModel(np.eye(12))
    globe.names, globe.units = ("u", "v"), ("m s-1", "K")
    globe.grid = {"lat": [0, 1], "lon": [0, 10, 20]}
    seen = da.Observations(["2020-01-01"], np.zeros((1, 12)), Identity(), Gaussian(1))
    da.assimilate(globe, seen, ETKF(), np.eye(12), out=tmp_path / "grid.nc").close()
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "--test=cf:1.11", "--criteria=lenient", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.count("All tests passed") == 5, done.stdout
    assert done.returncode == 0, done.stderr


def test_a_report_of_a_grid_that_begins_with_land():
    class Fading(da.AdditiveNoiseModel):
        size, grid = 3, {"x": [0.0, 1.0, 2.0]}

        def propagate(self, members, t0, t1):
            return 0.9 * members

    model = Fading(noise=0.2)
    seen = da.Observations(range(5), np.ones(5), da.observations.Subset([1]), Gaussian(1.0))
    prior = da.gaussian_ensemble(np.zeros(3), 1.0, 8, seed=0).members * [np.nan, 1, 1]
    run = da.assimilate(model, seen, da.filters.ETKF(), prior, seed=0)
    assert "ranks should be flat" in da.report(run)
    with pytest.raises(da.InputError, match="masked"):
        da.plots.prior_and_posterior(run)
