import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from HBV.HBV_bmi import HBV
from numpy.testing import assert_allclose
from scipy import stats

import dafilter as da
from dafilter.checks import check_model
from dafilter.filters import ETKF
from dafilter.models import BMIModel, ExternalModel
from dafilter.observations import Gaussian, Named

RNG = np.random.default_rng(0)


def program(folder, code, *arguments, **options):
    (folder / "program.py").write_text(f"import sys\n{code}\n")
    command = [sys.executable, "-S", "program.py", *arguments]
    return ExternalModel(command, size=2, folder=folder, **options)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_program_gets_its_state_times_and_templates_without_a_shell(tmp_path, workers):
    (tmp_path / "model.nml").write_text("{gain} {untouched:literal}")
    code = """
assert sys.argv[3] == "$HOME; *"
gain, rest = open("model.nml").read().split()
assert rest == "{untouched}"
a, b = map(float, open("state_in.txt"))
print(a * float(gain), f"{b + float(sys.argv[2]) - float(sys.argv[1]):.17E}".replace("E", "D"),
      file=open("state_out.txt", "w"))
"""
    options = {"templates": ["model.nml"], "parameters": {"gain": 3.0}, "workers": workers}
    model = program(tmp_path, code, "{t0}", "{t1}", "$HOME; *", **options)
    members = RNG.normal(size=(3, 2))
    assert_allclose(model.advance(members, 1, 3.5, RNG), members * [3, 1] + [0, 2.5], rtol=1e-15)
    assert "members independent" in check_model(model)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("sys.exit('negative depth at node 7')", "exit code 1, saying: negative depth at node 7"),
        ("pass", "no readable state_out.txt"),
    ],
)
def test_a_failing_program_is_quoted_and_its_directory_kept(tmp_path, code, message):
    with pytest.raises(da.ModelError, match=message) as failure:
        program(tmp_path, code).advance(np.ones((1, 2)), 0, 1, RNG)
    kept = Path(re.search(r"Its files are in (\S+)\.", str(failure.value))[1])
    assert (kept / "state_in.txt").read_text() == "1\n1\n"
    shutil.rmtree(kept)


def test_a_missing_program_and_a_shell_line_are_refused():
    with pytest.raises(da.InputError, match="Cannot run no-such-program"):
        ExternalModel(["no-such-program"], size=1).advance(np.ones((2, 1)), 0, 1, RNG)
    with pytest.raises(da.InputError, match="must be a list"):
        ExternalModel("./model > log", size=1)


DAYS = pd.date_range("2020-03-01", periods=40)
STORES = ["Si", "Su", "Sf", "Ss"]


@pytest.fixture
def hbv(tmp_path):
    """A configuration whose discharge lags by three days, in state that the model does not list."""
    rain = np.random.default_rng(0).exponential(6, 40) * (np.arange(40) % 3 > 0)
    series = {"pr": rain, "evspsblpot": np.full(40, 1.5), "tas": np.full(40, 10.0)}
    xr.Dataset({k: ("time", v) for k, v in series.items()}, {"time": DAYS}).to_netcdf(
        tmp_path / "f.nc"
    )
    files = ("precipitation_file", "potential_evaporation_file", "mean_temperature_file")
    config = dict.fromkeys(files, str(tmp_path / "f.nc"))
    config |= {"parameters": "2,0.8,100,1.5,1,3,0.3,0.02,3", "initial_storage": "0,50,5,20,0"}
    (tmp_path / "hbv.json").write_text(json.dumps(config))
    return tmp_path / "hbv.json"


def discharge(config):
    """On each day after the first, from the model on its own."""
    plain, flows = HBV(), []
    plain.initialize(str(config))
    for _ in DAYS[1:]:
        plain.update()
        flows.append(plain.Q)
    return np.array(flows)


def test_hbv_through_the_adapter_equals_hbv_on_its_own(hbv):
    model = BMIModel("HBV.HBV_bmi:HBV", hbv, STORES, outputs=["Q"])
    kept = [0, 1, 4, 5, 20, 38]
    nothing = da.Observations(DAYS[1:][kept], [np.nan] * 6, Named(model, "Q"), Gaussian(1))
    for _ in range(2):  # a second run starts clean
        run = da.assimilate(model, nothing, ETKF(), [model.initial_state] * 2, time=DAYS[0])
        assert_allclose(run.forecast_mean.sel(state_name="Q"), discharge(hbv)[kept], rtol=1e-12)
    assert run.state_units.values[-1] == "mm/d"
    start = float(HBV.get_start_time(type("Times", (), {"time": DAYS.values})))
    assert check_model(model, model.initial_state, time=start, interval=86400)


def test_hbvs_recession_is_estimated_from_its_discharge(hbv):
    model = BMIModel(HBV, hbv, STORES, outputs=["Q"], parameters={"Kf": 0.1})
    model.bounds = (0, None)
    seen = da.Observations(DAYS[1:], discharge(hbv), Named(model, "Q"), Gaussian(0.01))
    estimating = da.Estimating(model, {"Kf": stats.uniform(0.05, 0.9)})
    run = da.assimilate(estimating, seen, ETKF(), [model.initial_state] * 12, time=DAYS[0], seed=0)
    assert run.analysis_mean.sel(state_name="Kf")[-1] == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("time", "message"),
    [("2020-03-02T12:00", "Without a working update_until"), ("2021-01-01", "to 2020-04-09")],
)
def test_times_that_hbv_cannot_reach(hbv, time, message):
    model = BMIModel(HBV, hbv, STORES)
    seen = da.Observations([time], [1.0], Named(model, "Su"), Gaussian(1))
    with pytest.raises(da.InputError, match=message):
        da.assimilate(model, seen, ETKF(), [model.initial_state] * 2, time=DAYS[0])
