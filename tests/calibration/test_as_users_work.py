"""Priors, predictions without a datum, programs' folders and names, queues, and earlier runs."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter._casefile.priors import distribution_of
from dafilter._casefile.schema import Parameter
from dafilter.calibration import ESMDA, Program, RunsPending
from dafilter.observations import Gaussian, Identity, merge, read_observations

PLANE = {"a": stats.norm(), "b": stats.norm()}
MATRIX = np.array([[1.0, 0], [1, 1], [3, -2]])


def line(x):
    return x @ MATRIX.T


LINE = da.Likelihood(line, Gaussian(0.01), [0.5, 0.2, np.nan])
CASE = """
seed = 0
parameters.k = { prior = "loguniform", low = 0.1, high = 10 }
calibration = { members = 10, runs = 30 }
[observations]
file = "seen.csv"
error = { name = "gaussian", variance = 0.01 }
[observations.operator]
name = "program"
command = ["awk", "-f", "code/model.awk", "{input}"]
folder = "model"
files = ["."]
output_file = "out/heads.csv"
by_name = true
"""


@pytest.mark.parametrize(
    ("keys", "mean", "sd"),
    [
        ({"prior": "loguniform", "low": 1, "high": np.e}, np.e - 1, 0.49197),
        ({"prior": "triangular", "low": 1, "mode": 1, "high": 4}, 2, 0.5**0.5),
        ({"prior": "gamma", "mean": 3, "sd": 2}, 3, 2),
        ({"prior": "beta", "mean": 3, "sd": 0.5, "low": 2, "high": 7}, 3, 0.5),
        ({"prior": "exponential", "mean": 3}, 3, 3),
        ({"prior": "halfnormal", "scale": 2}, 1.59577, 1.20562),
    ],
)
def test_the_priors_of_a_case(keys, mean, sd):
    prior = distribution_of("k", Parameter(**keys))
    assert_allclose([prior.mean(), prior.std()], [mean, sd], rtol=1e-4)


def test_correlated_and_newer_priors_and_a_prediction_without_a_datum():
    before = np.array([[4.0, -1.8, 0], [-1.8, 1, 0], [0, 0, 9]])
    prior = {
        ("a", "b"): stats.multivariate_normal([1, 2], before[:2, :2]),
        "c": stats.Normal(mu=0, sigma=3),
    }
    matrix = np.array([[1.0, 0, 0], [0, 5, 1]])
    likelihood = da.Likelihood(lambda x: x @ matrix.T, Gaussian(1.0), [2.0, np.nan])
    result = da.calibrate(prior, likelihood, members=200, seed=0)
    mean = [1, 2, 0] + before[0] / 5
    after = before - np.outer(before[0], before[0]) / 5
    assert_allclose(result.posterior.mean("member"), mean, atol=0.1)
    assert_allclose(np.cov(result.posterior.T), after, atol=0.1, rtol=0.1)
    forecast = result.posterior_predictions[:, 1]
    assert forecast.values.std() == pytest.approx(np.sqrt(matrix[1] @ after @ matrix[1]), rel=0.1)


def test_impossible_correlations_are_refused():
    with pytest.raises(da.InputError, match="cannot be correlated with gamma"):
        da.calibrate_case(
            "lynx-hare",
            {
                "parameters": {
                    "alpha": {"prior": "exponential", "mean": 1, "correlation": {"gamma": 0.5}}
                }
            },
        )


def test_a_small_budget_estimates_the_predictions_without_a_datum():
    result = da.calibrate(PLANE, LINE, runs=40, seed=0)
    assert result.attrs["predictions"] == "estimated"
    assert_allclose(result.posterior_predictions, line(result.posterior.values), atol=1e-4)


def test_which_data_inform_which_parameter():
    result = da.calibrate(PLANE, LINE, seed=0)
    assert_allclose(result.information, [[100, 0], [100, 100], [np.nan] * 2], atol=0.1)


@pytest.fixture
def case(cli):
    for folder in ("code", "data", "out"):
        Path("model", folder).mkdir(parents=True)
    Path("model/data/factor").write_text("2\n")
    Path("model/out/heads.csv").write_text("stale")
    Path("model/code/model.awk").write_text(
        '{ getline f < "data/factor"; out = "out/heads.csv"; OFS = ","; OFMT = "%.17g"\n'
        'print "time", "OTHER", "WEST", "EAST" > out\n'
        "for (t = 0; t < 10; t++) print t, -1, $1 * t, $1 * f * t > out }"
    )
    Path("seen.csv").write_text("time,east,west\n2,6.0,3.0\n1,3.0,\n9,,\n")
    Path("case.toml").write_text(CASE)
    return cli


def test_a_program_gets_its_whole_folder_and_is_read_by_name(case):
    result = da.calibrate_case("case.toml")
    factors = result.observation_time * xr.where(result.sensor_name == "east", 2, 1)
    assert factors.values.tolist() == [2, 1, 4, 2, 18, 9]
    assert_allclose(result.run_predictions, result.run_parameters.values * factors.values)
    assert result.posterior.mean() == pytest.approx(1.5, abs=0.03)


def test_lines_without_times_need_data_in_order_of_time(case):
    Path("model/code/model.awk").write_text(
        '{ print "east =", 2 * $1 "\\neast =", 4 * $1 > "out/heads.csv" }'
    )
    Path("seen.csv").write_text("time,east\n2,6.0\n1,3.0\n")
    with pytest.raises(da.ModelError, match="not in order of time"):
        da.calibrate_case("case.toml")
    Path("seen.csv").write_text("time,east\n1,3.0\n2,6.0\n")
    assert da.calibrate_case("case.toml").posterior.mean() == pytest.approx(1.5, abs=0.03)


def test_a_check_shows_the_data_beside_the_predictions(case):
    narrow = "--set", "parameters.k.low=2", "--set", "parameters.k.high=2.0000001"
    assert (
        "the first datum is 3, and these runs give 4 to 4" in case("check", "case.toml", *narrow)[1]
    )


def test_lines_of_a_name_and_a_value(tmp_path):
    script = '{ print "flow =", 2 * $1 "\\nunused = 0\\nHead =", $1 > "predictions.txt" }'
    (tmp_path / "model.awk").write_text(script)

    def run(names):
        program = Program(["awk", "-f", "model.awk", "{input}"], folder=tmp_path, by_name=names)
        return program(np.array([[3.0]]))

    assert run(["head", "flow"]).tolist() == [[3, 6]]
    with pytest.raises(da.ModelError, match=r"0 line\(s\) for level"):
        run(["level"])


def test_the_users_own_queue_runs_a_programs_folders(case):
    command = "calibrate", "case.toml", "-q", "--set", "calibration.queue=queue"
    for _ in range(5):
        status, printed, _ = case(*command)
        if status != 75:
            break
        assert "job.sh" in printed
        for job in sorted(Path("queue").iterdir())[-1].glob("*/job.sh"):
            subprocess.run(["sh", job], check=True)
    assert status == 0
    with da.open_run("case.nc") as result:
        assert_array_equal(result.posterior, da.calibrate_case("case.toml").posterior)


def test_a_queue_of_tables(tmp_path):
    def absent(x):
        raise AssertionError("it is not at hand")

    def go_on(seed=0, out="out.nc"):
        likelihood = da.Likelihood(absent, Gaussian(0.01), [0.5, 0.2, np.nan])
        return da.calibrate(PLANE, likelihood, seed=seed, queue=tmp_path, out=tmp_path / out)

    for _ in range(2):
        with pytest.raises(RunsPending) as pending:
            go_on()
        folder = pending.value.folder
        wanted = pd.read_csv(
            folder / "parameters.csv", index_col="run", float_precision="round_trip"
        )
        results = pd.DataFrame(line(wanted.values), wanted.index)[::-1]
        results[1:].to_csv(folder / "results.csv")
        with pytest.raises(RunsPending, match=f"1 run.*{results.index[0]}"):
            go_on()
        results.to_csv(folder / "results.csv")
    with go_on() as result:
        assert_allclose(result.posterior, da.calibrate(PLANE, LINE, seed=0).posterior, atol=1e-9)
    with pytest.raises(da.InputError, match="of another calibration"):
        go_on(out="other.nc")


@pytest.mark.parametrize("form", ["pair", "table", "result"])
def test_earlier_runs_save_new_ones(tmp_path, form):
    def bent(x):
        return np.sin(2 * line(x))

    likelihood = da.Likelihood(bent, Gaussian(1e-4), bent(np.array([[0.2, 0.1]]))[0])
    prior = dict.fromkeys("ab", stats.uniform(-0.5, 1))
    first = da.calibrate(prior, likelihood, seed=0)
    pair = first.run_parameters.values, first.run_predictions.values
    table = pd.DataFrame(np.hstack([pair[1], pair[0][:, ::-1]]), columns=[*"xyzba"])
    table.to_csv(tmp_path / "runs.csv", index=False)
    earlier = {"pair": pair, "table": tmp_path / "runs.csv", "result": first}[form]
    second = da.calibrate(prior, likelihood, seed=1, earlier=earlier)
    assert second.attrs["runs"] < first.attrs["runs"]
    sd = first.posterior.std("member")
    assert_allclose((second.posterior.mean("member") - [0.2, 0.1]) / sd, 0, atol=0.2)


def test_earlier_runs_of_another_simulator_or_for_another_method_are_refused():
    values = np.random.default_rng(0).standard_normal((20, 2))
    with pytest.raises(da.InputError, match="give other predictions"):
        da.calibrate(PLANE, LINE, earlier=(values, 2 * line(values)), seed=0)
    with pytest.raises(da.InputError, match="ESMDA cannot use earlier runs"):
        da.calibrate(PLANE, LINE, ESMDA(), earlier=(values, line(values)), seed=0)


def test_named_results_and_earlier_runs_are_paired_by_name(case):
    first = da.calibrate_case("case.toml", out="first.nc").load()
    first.close()
    Path("seen.csv").write_text("time,west,east\n2,3.0,6.0\n5,,\n")
    second = da.calibrate_case("case.toml", {"calibration.earlier": "first.nc"})
    factors = np.array([2, 4, 5, 10])
    assert_allclose(second.posterior_predictions, second.posterior.values * factors)
    Path("seen.csv").write_text("time,west,east\n3,4.5,\n")
    with pytest.raises(da.InputError, match="no prediction called 'west at 3'"):
        da.calibrate_case("case.toml", {"calibration.earlier": "first.nc"})

    settings = {"calibration": {"queue": "queue", "runs": 10, "members": 10}}
    with pytest.raises(RunsPending) as pending:
        da.calibrate_case("case.toml", settings, out="queued.nc")
    wanted = pd.read_csv(pending.value.folder / "parameters.csv", index_col="run").k
    results = pd.DataFrame({"east at 3": 6 * wanted, "west at 3": 3 * wanted})
    results.to_csv(pending.value.folder / "results.csv")
    with da.calibrate_case("case.toml", settings, out="queued.nc") as queued:
        assert_allclose(queued.run_predictions, queued.run_parameters.values * [3, 6])


def test_check_fails_a_program_that_never_works(case):
    Path("model/code/model.awk").write_text('{ print "no licence"; exit 1 }')
    status, _, said = case("check", "case.toml")
    assert status == 1
    assert "no licence" in said


@pytest.mark.parametrize("is_merged", [False, True])
def test_a_blank_total_is_predicted_over_its_own_span(tmp_path, is_merged):
    (tmp_path / "seen.csv").write_text("time,q,days\n7,70,7\n14,,5\n21,70,7\n30,,9\n")
    keys = {"columns": ["q"], "span": "days", "statistic": "sum"}
    seen = read_observations(tmp_path / "seen.csv", Identity(), Gaussian(0.01), **keys)
    if is_merged:
        rate = da.Observations([3], [10.0], Identity(), Gaussian(1.0), names=["rate"])
        seen = merge([seen, rate])
    model = da.models.LinearModel([[1.0]])
    model.names = ["q"]
    result = da.calibrate({"q": stats.norm(10, 1)}, seen, model=model, time=0, members=10, seed=0)
    totals = result.posterior_predictions.mean("member")[result.sensor_name == "q"]
    assert_allclose(totals, [70, 50, 70, 90], atol=0.1)
