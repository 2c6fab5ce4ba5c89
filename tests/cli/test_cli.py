import json
import re
import subprocess
import sys

import pytest
import xarray as xr

import dafilter as da
from dafilter.cases import compare_filters

SHORT = "--set", "twin.cycles=40"


def test_run_stores_a_result_and_reports_its_scores(cli, tmp_path):
    code, out, err = cli("run", "lorenz63", *SHORT, "--plot", "run.png")
    assert (code, err) == (0, "")
    with xr.open_dataset(tmp_path / "lorenz63.nc") as result:
        assert f"analysis RMSE       {float(result.rmse_analysis[20:].mean()):.4g}" in out
        assert json.loads(result.attrs["case"])["model"]["rho"] == 28
    assert "observation error   0.8367" in out
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_the_stored_case_repeats_the_run(cli, tmp_path):
    first = da.run_case("lorenz96", {"twin.cycles": 20, "seed": None})
    xr.testing.assert_equal(first, da.run_case("lorenz63", json.loads(first.attrs["case"])))


def test_filter_replaces_the_whole_table(cli, tmp_path):
    assert (
        cli("run", "lorenz96", *SHORT, "--filter", "enkf", "--set", "filter.centred=true")[0] == 0
    )
    with xr.open_dataset(tmp_path / "lorenz96.nc") as result:
        used = json.loads(result.attrs["settings"])["filter"]
    assert (used["class"], used["centred"], used["inflation"]) == ("EnKF", True, 1)


def test_a_result_is_replaced_only_when_asked(cli, tmp_path):
    cli("run", "nile", "-o", "run.nc")
    precious = (tmp_path / "run.nc").read_bytes()
    assert "--overwrite" in cli("run", "lorenz96", *SHORT, "-o", "run.nc")[2]
    assert (tmp_path / "run.nc").read_bytes() == precious
    assert cli("run", "lorenz96", *SHORT, "-o", "run.nc", "--overwrite")[0] == 0
    (tmp_path / "run.nc").write_bytes(precious[:500])  # a damaged one too
    assert cli("run", "lorenz96", *SHORT, "-o", "run.nc", "--overwrite")[0] == 0


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_a_users_data_is_never_overwritten(cli, tmp_path, command):
    (tmp_path / "data.csv").write_text("time,x")
    xr.Dataset({"x": 1.0}).to_netcdf(tmp_path / "data.nc")
    for file in list(tmp_path.iterdir()):
        before = file.read_bytes()
        assert "is not a result" in cli(command, "nile", "-o", file, "--overwrite")[2]
        assert file.read_bytes() == before


def test_list_shows_every_kind(cli):
    names = {line.split()[0] for line in cli("list")[1].splitlines()}
    assert {"lorenz63", "linear", "subset", "gaussian", "kakmed", "mpf"} <= names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lorenz36", "Did you mean 'lorenz"),
        ("nowhere.toml", "nowhere.toml does not exist"),
        ("nile --plot nile.xyz", "End its name in .png"),
        ("nile --set members=4", "Did you mean 'prior.members'"),
        ("nile --set observations.error=400", 'such as { name = "gaussian"'),
        ("nile --set observations.error_sd=20", "For one error throughout"),
        ("lorenz63 --filter etfk", "Did you mean 'etkf'"),
        ("lorenz63 --set filter.inflaton=1", "Did you mean 'inflation'"),
        ("lorenz63 --set prior.member=3", "Did you mean 'members'"),
        ("lorenz63 --set twn.cycles=3", "Did you mean 'twin'"),
        ("lorenz63 --set model.roh=3", "Did you mean 'rho'"),
        ("lorenz63 --set prior.members=1", "prior.members should be greater than or equal to 2"),
        ("lorenz63 --set prior.mean=[1,2]", "list of 3 numbers"),
        ("lorenz63 --set prior.mean=big", "prior.mean should be a number"),
        ("lorenz63 --set prior.variance=-1", "not positive semi-definite"),
        ("lorenz63 --set filter.rotate=1", "true or false"),
        ("lorenz63 --set observations.operator=subset", "needs the key 'indices'"),
        ("lorenz63 --set model=gone.py:Model", "Cannot read"),
        ("lorenz63 --set seed", "KEY=VALUE"),
        ("lorenz63 -o no/such/folder.nc", "does not exist"),
        ("lorenz63 --set model.dt=1 --set twin.interval=1", "truth is not finite"),
        ("lorenz63 --set prior.variance=1e12", r"Cycle 1 .* non-finite"),
        ("lorenz63 --fast", "unrecognized"),
    ],
)
def test_a_mistake_gives_one_line(cli, tmp_path, arguments, message):
    code, _, err = cli("run", *arguments.split())
    assert code != 0
    assert len(err.splitlines()) == 1
    assert re.search(message, err)
    assert not list(tmp_path.iterdir())


def test_broken_toml_names_the_line(cli, tmp_path):
    (tmp_path / "case.toml").write_text("seed = 1\n[model\n")
    assert "line 2" in cli("run", "case.toml")[2]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dafilter", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "argparse" in imports
    assert not re.search(r"\b(numpy|numba|xarray|netCDF4)\b", imports)


def test_the_cycle_script(capsys):
    compare_filters.main()
    scores = dict(re.findall(r"(\w+) +RMSE ([\d.]+)", capsys.readouterr().out))
    assert float(scores["KAKMED"]) < 0.7**0.5


def test_a_file_named_on_the_command_line_may_lie_in_the_current_folder(cli, tmp_path):
    (tmp_path / "flow.csv").write_text("year,volume\n1871,1000\n1872,900\n")
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    changes = "--set=observations.file=flow.csv", "--set=observations.operator=twice.py:twice"
    assert cli("run", "nile", *changes)[0] == 0
    assert xr.load_dataset("nile.nc").analysis_mean[0] == pytest.approx(500, abs=5)


def test_a_slip_in_the_forcing_is_told_from_one_in_the_observations(cli, tmp_path):
    (tmp_path / "log.csv").write_text("Zeit,rho\n0,28\n9,28\n")
    code, _, err = cli("run", "lorenz63", "--set", "forcing.file=log.csv")
    assert code
    assert re.search(r"In \[forcing\]: .*log.csv: Which column holds the time", err)
