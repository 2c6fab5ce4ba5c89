"""A calibration goes on only from runs of the same problem, or says that it has not."""

import os
import tempfile

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dafilter as da
from dafilter import diagnostics
from dafilter.calibration import ESMDA, EachMember, Program
from dafilter.observations import Gaussian, StudentT

TIMES = np.array([1.0, 2.0, 3.0])
ON_A_LINE = [2.0, 4.0, 6.0]


def line(x):
    return x[:, :1] * TIMES


def data(error=None, **keys):
    return da.Observations(TIMES, ON_A_LINE, line, error or Gaussian(0.1), **keys)


def histogram(*counts):
    return {"k": stats.rv_histogram((list(counts), [0.0, 2, 4]))()}


UNIFORM = {"k": stats.uniform(0, 4)}
HEAVY = StudentT(0.3, 4)
CHANGES = {
    "own errors": [(UNIFORM, data(variances=[v, 1, 1])) for v in (1, 2)],
    "own errors of another law": [(UNIFORM, data(HEAVY, variances=[v, 1, 1])) for v in (1, 2)],
    "withheld data": [(UNIFORM, data(withhold=np.arange(3) == k)) for k in (0, 1)],
    "a detection limit": [(UNIFORM, data(censored=[side, 0, 0])) for side in (-1, 1)],
    "a histogram": [(histogram(1, k), data()) for k in (1, 3)],
    "a law of a parameter": [
        (UNIFORM, data(lambda p, power=power: Gaussian((0.1 + p.k) ** power))) for power in (1, 2)
    ],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_prior_or_error_is_refused(tmp_path, change):
    first, second = CHANGES[change]
    keys = {"members": 10, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
    da.calibrate(*first, ESMDA(steps=1), **keys).close()
    with pytest.raises(da.InputError, match="Cannot continue"):
        da.calibrate(*second, ESMDA(steps=1), **keys)
    da.calibrate(*first, ESMDA(steps=1), **keys).close()


@pytest.mark.parametrize("edited", ["model.sh", "deck.txt", "table.txt"])
def test_an_edit_to_a_program_is_refused_if_it_changes_the_old_runs(tmp_path, edited):
    def calibrated():
        files = {"templates": ["deck.txt"], "files": ["table.txt"], "folder": tmp_path}
        likelihood = da.Likelihood(Program(["sh", "model.sh"], **files), Gaussian(0.1), [2.0] * 3)
        keys = {"members": 4, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
        da.calibrate(UNIFORM, likelihood, ESMDA(steps=1), **keys).close()

    script = "echo 1 | cat - deck.txt table.txt > predictions.txt"
    texts = {"model.sh": script, "deck.txt": "{k:.3f}1 ", "table.txt": "1"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    calibrated()
    (tmp_path / edited).write_text(texts[edited] + "\n")
    with pytest.warns(da.DafilterWarning, match=f"The file {edited} has changed.*as before"):
        calibrated()
    (tmp_path / edited).write_text(texts[edited].replace("1", "1e1"))
    with pytest.raises(da.InputError, match=f"The file {edited} has changed.*other predictions"):
        calibrated()


def test_a_change_to_a_noisy_simulator_stays_on_record(tmp_path):
    def verdicts_with(gain):
        def noisy(x):
            return gain * line(x) + np.random.default_rng(x[0].view(np.uint32)).normal(
                size=(len(x), 3)
            )

        keys = {"members": 10, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
        likelihood = da.Likelihood(noisy, Gaussian(1.0), ON_A_LINE)
        with da.calibrate(UNIFORM, likelihood, ESMDA(steps=1), **keys) as result:
            return [verdict.kind for verdict in diagnostics.verdicts(result)]

    assert "simulator-changed" not in verdicts_with(1)
    with pytest.warns(da.DafilterWarning, match=r"gain was 1\.0 and is now 9\.0"):
        verdicts_with(9)
    with pytest.warns(da.DafilterWarning, match="far more than the simulator's noise"):
        assert "simulator-changed" in verdicts_with(9)
    with pytest.warns(da.DafilterWarning, match=r"gain was 9\.0 and is now 1\.0"):
        verdicts_with(1)
    assert "simulator-changed" in verdicts_with(1)


@pytest.fixture
def go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def calibrated(simulator, prior=UNIFORM, y=(2.0,), **keys):
        likelihood = da.Likelihood(simulator, Gaussian(0.1), y)
        keys = {"members": 6, "runs": 6, "seed": 0, "out": tmp_path / "fit.nc"} | keys
        with da.calibrate(prior, likelihood, ESMDA(steps=1), resume=True, **keys) as result:
            return result.load()

    return calibrated


def shell(line, **keys):
    return Program(["sh", "-c", line], **keys)


def test_a_change_in_a_file_that_is_not_listed_is_refused(tmp_path, go_on):
    rain = tmp_path / "rain.txt"
    program = shell(f"cat {rain} > predictions.txt; echo {{k}} >> predictions.txt")
    rain.write_text("1.5\n")
    go_on(program, y=[1.5, 2.0])
    rain.write_text("1.75\n")
    with pytest.raises(
        da.InputError, match=r"not listed.*datum 0, run 0 gave 1.5 and now gives 1.75"
    ):
        go_on(program, y=[1.5, 2.0], runs=12)
    rain.write_text("1.5\n")
    unbroken = go_on(program, y=[1.5, 2.0], runs=12, out=tmp_path / "other.nc")
    xr.testing.assert_identical(go_on(program, y=[1.5, 2.0], runs=12), unbroken)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_change_in_the_environment_is_noticed_through_any_noise(go_on, monkeypatch, noise):
    def simulator(x):
        rng = np.random.default_rng(len(x))
        return x + float(os.getenv("OFFSET")) + noise * rng.normal(size=x.shape)

    monkeypatch.setenv("OFFSET", "0")
    go_on(simulator)
    go_on(simulator)
    monkeypatch.setenv("OFFSET", "3")
    told = pytest.warns(da.DafilterWarning) if noise else pytest.raises(da.InputError)
    with told:
        assert "noise" in go_on(simulator).attrs["changes"]


def test_a_resume_costs_two_runs_outside_the_budget(tmp_path, go_on):
    program = shell(f"echo >> {tmp_path}/count; echo {{k}} > predictions.txt")
    go_on(program)
    assert go_on(program, runs=12).attrs["runs"] == 12
    assert len((tmp_path / "count").read_text()) == 14


def test_old_runs_that_now_fail_show_the_cause_and_every_folder(tmp_path, go_on):
    (tmp_path / "licence").touch()
    program = shell(f"cat {tmp_path}/licence && echo {{k}} > predictions.txt")
    go_on(program)
    (tmp_path / "licence").unlink()
    with pytest.raises(da.InputError, match=r"now fail: .*licence: No such file") as refusal:
        go_on(program)
    folders = list(tmp_path.glob("dafilter-*"))
    assert folders
    assert all(str(folder) in str(refusal.value) for folder in folders)


def test_a_simulator_that_fails_now_and_then_goes_on(tmp_path, go_on):
    def simulator(row):
        if os.listdir(tmp_path / "hiccups"):
            (tmp_path / "hiccups/one").unlink()
            raise RuntimeError("no licence")
        return row

    (tmp_path / "hiccups").mkdir()
    go_on(EachMember(simulator))
    (tmp_path / "hiccups/one").touch()
    with pytest.warns(da.DafilterWarning, match="failed when repeated: .*no licence"):
        assert go_on(EachMember(simulator), runs=12).attrs["runs"] == 12


def test_a_longer_timeout_does_not_bring_back_the_runs_that_it_stopped(go_on):
    line = "case {k} in 3.*) sleep 600;; esac; echo {k} > predictions.txt"
    first = go_on(shell(line, timeout=0.5))
    assert "changes" not in go_on(shell(line, timeout=0.5)).attrs
    message = f"{first.attrs['failed_runs']} old run.* timeout of 0.5 s.*--overwrite"
    with pytest.warns(da.DafilterWarning, match=message):
        result = go_on(shell(line, timeout=900))
    assert "simulator-changed" in [verdict.kind for verdict in diagnostics.verdicts(result)]


def test_nor_does_mending_the_simulator(go_on):
    def failing_above(limit):
        return lambda x: np.where(x > limit, np.nan, x)

    go_on(failing_above(3.0))
    with pytest.warns(da.DafilterWarning, match="had failed.*now succeeds.*--overwrite"):
        go_on(failing_above(9.0))


def test_a_larger_budget_that_buys_no_run_is_explained(go_on):
    made = go_on(np.copy, runs=50).attrs["runs"]
    assert f"ESMDA asks for none beyond its {made}" in go_on(np.copy, runs=100).attrs["remark"]


@pytest.mark.parametrize("count", [30, 500])
def test_a_refusal_names_the_datum_that_has_changed(go_on, count):
    def simulator(x):
        return np.repeat(x, count, axis=1)

    y = np.full(count, 2.125)
    go_on(simulator, y=y)
    y[27] = 2.5
    with pytest.raises(da.InputError, match=r"datum 27 was 2.125 and is now 2.5\. Undo"):
        go_on(simulator, y=y)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (stats.uniform(1, 2), "uniform (low = 1, high = 3)"),
        (stats.lognorm(0.5, scale=2), "lognormal (median = 2, sigma = 0.5)"),
        (stats.truncnorm(-2, np.inf, 1, 0.5), "normal (mean = 1, sd = 0.5, low = 0)"),
        (stats.gamma(2, scale=3), "gamma(2, scale=3)"),
    ],
)
def test_a_refusal_gives_a_prior_as_it_was_written(go_on, prior, words):
    go_on(np.copy)
    with pytest.raises(da.InputError) as refusal:
        go_on(np.copy, {"k": prior})
    assert f"prior of k was uniform (low = 0, high = 4) and is now {words}." in str(refusal.value)


def test_a_refusal_shows_the_entry_in_which_two_long_lists_differ(tmp_path):
    def calibrated(last):
        error = Gaussian([0.125] * 19 + [last])
        likelihood = da.Likelihood(lambda x: np.repeat(x, 20, axis=1), error, np.ones(20))
        keys = {"members": 6, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
        da.calibrate(UNIFORM, likelihood, ESMDA(steps=1), **keys).close()

    calibrated(0.25)
    with pytest.raises(da.InputError, match=r"variance\[19\] was 0.25 and is now 0.5"):
        calibrated(0.5)
