"""Files that a release stored open whole, and their runs go on."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._storage import archive
from dafilter.filters import ETKF, AnchoredKME
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity

KILLED = "ring.toml --filter etkf --set filter.inflation=adaptive"
if sys.version_info[:2] != (3, 11):  # with which the files were made
    pytestmark = pytest.mark.filterwarnings("ignore:.*or else Python itself has")


@pytest.fixture
def run(cli, tmp_path):
    """Runs a command in a copy of a release's files."""

    def in_copy(command, folder=Path(__file__).parent / "c61b505"):
        if not any(tmp_path.iterdir()):
            shutil.copytree(folder, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
            for path in (tmp_path, *tmp_path.rglob("*")):
                path.chmod(0o755)
        code, _, errors = cli(*command.split())
        assert (code, errors) == (0, "")

    return in_copy


def assert_goes_on(before, after, cycles):
    """The stored rows stay. Smoothed ones within the lag may be revised."""
    stored = before.sizes["time"]
    assert after.sizes["time"] == cycles > stored
    for name in before.data_vars:
        rows = slice(stored - 3 if "smoothed" in name else stored)
        assert_array_equal(after[name][rows], before[name][rows], name)
    assert_array_equal(after.time[:stored], before.time)
    assert np.isfinite(after.analysis_mean).all()


@pytest.mark.parametrize(("name", "cycles"), [("pond", 16), ("ring", 10)])
def test_a_finished_run_takes_new_observations(run, name, cycles):
    run(f"report {name}.nc")
    before = xr.load_dataset(f"{name}.nc")
    with da.open_run(f"{name}.nc") as opened:
        assert set(opened.variables) == set(before.variables)
    run(f"run {name}.toml --resume --set observations.file={name}.csv")
    after = xr.load_dataset(f"{name}.nc")
    assert_goes_on(before, after, cycles)
    assert float(abs(after.analysis_residual / after.observation_error)[-4:].mean()) < 2
    if name == "pond":  # the series was made with a leak of 0.2
        assert after.time[-1] == np.datetime64("2024-03-16")
        assert float(after.analysis_mean[-1, 1]) == pytest.approx(0.2, abs=0.02)
        assert np.isfinite(after.smoothed_mean).all()


@pytest.mark.parametrize("recover_first", [False, True])
def test_a_killed_run_is_recovered_and_finished(run, recover_first):
    run("report killed.nc")
    before = da.open_run("killed.nc")
    assert (before.sizes["time"], before.attrs["status"]) == (3, "unfinished")
    if recover_first:
        run("recover killed.nc")
        assert_array_equal(xr.load_dataset("killed.nc").analysis_mean, before.analysis_mean)
    run(f"run {KILLED} -o killed.nc --resume")
    assert_goes_on(before, xr.load_dataset("killed.nc"), 6)


def test_a_saved_cycle_goes_on():
    path = Path(__file__).parent / "c61b505/cycle.npz"
    cycle = da.Cycle.load(path, LinearModel([[1.0]], noise=0.01), AnchoredKME())
    assert (cycle.count, cycle.time, cycle.ensemble.noise_covariance) == (3, 4, 0.01)
    # That release drew its noise with sampling error, which the filter now leaves out.
    mean = cycle.ensemble.noise_free.mean()
    variance = cycle.ensemble.noise_free.var(ddof=1) + 0.01
    analysis = cycle.assimilate(da.Likelihood(Identity(), Gaussian(0.1), [1.1]))
    kalman = mean + variance / (variance + 0.1) * (1.1 - mean)
    assert_allclose(analysis.ensemble.mean, kalman, atol=0.02)


def test_a_sweep_is_reported(run):
    run("report sweep.nc")
    assert "filter = etkf" in Path("report.html").read_text()
    assert xr.load_dataset("sweep.nc").log_evidence.shape == (2, 2)


def test_the_reference_files_of_the_release(run, shared):
    """The twin experiments among them would resume only on a processor that rounds alike."""
    run("report sweep.nc bucket.nc local.nc", shared / "released/c61b505")
    before = xr.load_dataset("bucket.nc")
    run("run bucket.toml -o bucket.nc --resume --set observations.file=all.csv")
    assert_goes_on(before, xr.load_dataset("bucket.nc"), 40)
    run("recover killed.nc")
    assert np.isfinite(xr.load_dataset("killed.nc").analysis_mean).all()
    cycle = da.Cycle.load("cycle.npz", LinearModel([[1.0]], noise=0.01), ETKF())
    assert np.isfinite(cycle.forecast(cycle.time + 1).members).all()


FORMS = "exact", "weights", "rough", "unplaced", "layered", "smooth", "mixed"


@pytest.mark.parametrize("name", FORMS)
def test_the_default_filter_goes_on_from_its_memory_in_each_form(run, name):
    run(f"report {name}.nc", Path(__file__).parent / "cfaf48d")
    before = xr.load_dataset(f"{name}.nc")
    run(f"run {name}.toml --resume --set observations.end=12")
    after = xr.load_dataset(f"{name}.nc")
    assert_goes_on(before, after, 12)
    assert abs(after.analysis_residual[7:]).mean() < abs(after.innovation[7:]).mean()


def test_a_run_with_spans_goes_on_from_inside_a_window(run):
    run("report tank.nc", Path(__file__).parent / "cfaf48d")
    before = xr.load_dataset("tank.nc")
    run("run tank.toml --resume --set observations.end=2024-04-13")
    after = xr.load_dataset("tank.nc")
    # The new spans reach back into the second window, which is therefore done again.
    assert_array_equal(after.analysis_mean[0], before.analysis_mean[0])
    assert after.time[-1] == np.datetime64("2024-04-13")
    assert int(np.isfinite(after.open_loop_innovation).sum()) == 10
    leak = after.analysis_mean.sel(state_name="leak")[-1]
    assert float(leak) == pytest.approx(0.3, abs=0.08)  # with which the series was made


def test_the_reference_files_of_the_second_release(run, shared):
    """Its twin experiments would resume only on a processor that rounds alike."""
    run("report store.nc ring.nc smooth.nc fit.nc day1", shared / "released/cfaf48d")
    store, fit = xr.load_dataset("store.nc"), xr.load_dataset("fit.nc")
    run("run store.toml -o store.nc --resume --set observations.file=all.csv")
    assert xr.load_dataset("store.nc").sizes["time"] == 14
    assert_array_equal(xr.load_dataset("store.nc").analysis_mean[:7], store.analysis_mean[:7])
    run("calibrate fit/case.toml -o fit.nc --runs 200 --resume")
    assert_array_equal(xr.load_dataset("fit.nc").run_parameters[:40], fit.run_parameters)
    run("analyse sea/case.toml -o day2 --set observations.select.day=2 --set prior.learned=../day1")
    assert len(list(Path("day2").glob("member_*.nc"))) == 20


def test_a_stored_calibration_opens_and_goes_on(run):
    run("report pond.nc", Path(__file__).parent / "calibration-1")
    before = xr.load_dataset("pond.nc")
    run("calibrate pond.toml --runs 40 --resume")
    run("calibrate pond.toml --set calibration.method=esmda -o killed.nc")
    assert_array_equal(xr.load_dataset("pond.nc").run_parameters[:20], before.run_parameters)
    gains = 0.9 ** np.arange(1, 4)
    exact = (1 + gains @ before.observation.values / 0.04) / (1 + gains @ gains / 0.04)
    for name in ("pond.nc", "killed.nc"):
        assert xr.load_dataset(name).posterior.mean() == pytest.approx(exact, abs=0.15)


def test_a_stored_analysis_is_reported_and_learned_from(run):
    run("report analysis.nc", Path(__file__).parent / "analysis-1")
    stored = xr.load_dataset("analysis.nc")
    run("analyse ring.toml -o afresh")
    run("analyse ring.toml -o next --set prior.learned=analysis.nc")
    afresh, after = (xr.load_dataset(f"{name}/analysis.nc") for name in ("afresh", "next"))
    assert set(stored.variables) <= set(after.variables)
    # The members are too close, so what was learned adds inflation.
    assert after.inflation > stored.inflation + 0.1
    assert after.inflation > afresh.inflation + 0.05


FORECASTS = Path(__file__).parent / "forecasts-1"


def test_stored_forecasts_are_scored_when_their_data_come(run):
    run("report leads.nc outlook.nc", FORECASTS)
    run("export outlook.nc -o outlook.csv")
    before = xr.load_dataset("leads.nc")
    run("forecast leads.toml --from leads.nc -o again.nc")
    for name in ("outlook.nc", "again.nc"):
        assert_allclose(xr.load_dataset(name).lead_mean[0], before.lead_mean[-1], atol=1e-9)
    run("run leads.toml --resume --set observations.end=11")
    after = xr.load_dataset("leads.nc")
    assert_array_equal(after.lead_quantile[:9], before.lead_quantile)
    error = after.observation[10, 0] - before.lead_predicted[8, 1, 0]
    assert after.verified_error[10, 1, 0].item() == pytest.approx(error.item())


def test_stored_series_go_on(run):
    run("report series.nc", FORECASTS)
    before = xr.load_dataset("series.nc")
    run("run series.toml --resume --set observations.end=11")
    after = xr.load_dataset("series.nc")
    assert after.analysis_mean.shape == (2, 12, 1)
    assert_array_equal(after.analysis_mean[:, :9], before.analysis_mean)


def test_a_stored_noise_and_correction_are_used_again(run):
    run("report learned.nc", FORECASTS)
    before = xr.load_dataset("learned.nc")
    run("run learned.toml --resume --set observations.end=99")
    after = xr.load_dataset("learned.nc")
    assert_array_equal(after.analysis_mean[:97], before.analysis_mean)
    assert after.learned_noise == before.learned_noise
    mended = da.Corrected(LinearModel([[1.3]]), learned=before)
    low, high = mended.advance(np.array([[-1.0], [1.0]]), 0, 1, np.random.default_rng(0))[:, 0]
    assert (high - low) / 2 == pytest.approx(0.5, abs=0.2)


def test_stored_passes_open_and_their_learning_ends(run):
    run("run noise.toml --resume", FORECASTS)
    assert xr.load_dataset("noise.nc").learned_noise.item() == pytest.approx(1, abs=0.25)
    assert archive.load(FORECASTS / "noise.nc.partial/pass-000002.npz", "")["seed"] == 0


def test_a_stored_calibration_by_a_filter_goes_on(run):
    run("report passes.nc", FORECASTS)
    before = xr.load_dataset("passes.nc")
    run("calibrate passes.toml --resume --runs 1200")
    after = xr.load_dataset("passes.nc")
    assert_array_equal(after.run_log_evidence[: before.sizes["run"]], before.run_log_evidence)
    assert after.posterior.mean() == pytest.approx(1, abs=0.3)


def test_a_stored_queue_takes_its_results(run, cli):
    run("check queue.toml", FORECASTS)
    asked = np.loadtxt("runs/from-000000/parameters.csv", delimiter=",", skiprows=1)
    lines = (f"{number:.0f},{rate},{rate},{rate}\n" for number, rate in asked)
    Path("runs/from-000000/results.csv").write_text("".join(lines))
    code, said, _ = cli("calibrate", "queue.toml")
    assert code == 75
    assert "from-000010" in said
