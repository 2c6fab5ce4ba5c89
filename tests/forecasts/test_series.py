"""One case for many places; forecasts from a stored run; and tables of any result."""

import contextlib
import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter import diagnostics, plots
from dafilter._casefile import series
from dafilter._storage.lock import locked

MODEL = """
import dafilter as da

class Pond(da.AdditiveNoiseModel):
    names, parameters = ("level", "silt"), {"kept": 0.5}
    time_origin = "2024-03-01"

    def propagate(self, members, t0, t1):
        if self.parameters["kept"] < 0 and t1 > 3:
            raise ValueError("it leaks")
        for day in range(round(t0), round(t1)):
            members = members * [self.parameters["kept"], 1] + [self.forcing.at(day)["rain"], 0]
        return members
"""
CASE = """
seed = 3
filter = "etkf"
model = { name = "pond.py:Pond", noise = 0.5 }
prior = { mean = [1.0, 0.0], variance = 1.0, members = 10 }
forcing = { file = "rain.csv", columns = ["rain"], interpolation = "previous" }
forecast = { leads = [1, 2] }
output = { lag = 2, ensembles = 2 }
[observations]
file = "seen.csv"
columns = ["level"]
error = { name = "gaussian", variance = 0.2 }
"""
SERIES = '[series]\nby = "place"\nfile = "places.csv"\n'
PLACES = {
    "Ann/Arbor": (0, 0.9, 10.0),
    "=Bo,Ø": (2, 0.5, 4.0),
    "c": (1, 0.7, 10.0),
}  # start, kept, level


def dates(first, count):
    return pd.Timestamp("2024-03-01") + pd.to_timedelta(first + np.arange(count), "D")


def write_seen(days=6, apart=1):
    tables = [
        pd.DataFrame(
            {
                "date": dates(apart * start, days),
                "place": name,
                "level": level + np.sin(range(days)),
            }
        )
        for name, (start, _, level) in PLACES.items()
    ]
    pd.concat(tables).sort_values("date", kind="stable").to_csv("seen.csv", index=False)


@pytest.fixture
def case(cli):
    Path("pond.py").write_text(MODEL)
    Path("one.toml").write_text(CASE)
    Path("many.toml").write_text(CASE + SERIES)
    write_seen()
    rain = [
        pd.DataFrame({"date": dates(0, 40), "place": name, "rain": k + 1.0})
        for k, name in enumerate(PLACES)
    ]
    pd.concat(rain).to_csv("rain.csv", index=False)
    rows = [(name, f"0{start}", kept, level) for name, (start, kept, level) in PLACES.items()]
    pd.DataFrame(rows, columns=["place", "code", "kept", "level"]).to_csv("places.csv", index=False)
    return cli


def settings_of(name):
    _, kept, level = PLACES[name]
    chosen = {f"{table}.select.place": name for table in ("observations", "forcing")}
    return chosen | {"model.kept": kept, "prior.mean": [level, 0.0]}


def assert_as_alone(result, names=PLACES, **settings):
    for name in names:
        alone = da.run_case("one.toml", settings_of(name) | settings)
        own = diagnostics._series.as_run(result.sel(series=name))
        assert_array_equal(own.time, alone.time)
        for variable in alone.data_vars.keys() - {"observation_flag"}:
            assert_array_equal(own[variable], alone[variable], err_msg=variable)


def test_each_series_has_the_bits_that_it_has_alone(case):
    result = da.run_case("many.toml")
    assert_as_alone(result)
    assert result.lead_quantile.dims == ("series", "time", "lead", "obs", "quantile")
    assert result.sizes["time"] == 8
    assert result.series_code.sel(series="=Bo,Ø") == "02"
    alone = diagnostics.scores_by_lead(da.run_case("one.toml", settings_of("c")))
    assert_array_equal(diagnostics.scores_by_lead(result).crps.sel(series="c"), alone.crps)


@pytest.mark.slow
def test_workers_give_the_same(case):
    assert case("run", "many.toml", "-q", "--workers", 2) == (0, "", "")
    with da.open_run("many.nc") as result:
        assert_as_alone(result)


@pytest.mark.parametrize("start", [None, "once.nc"])
def test_a_task_may_be_made_twice_and_waits_for_a_worker_that_was_cut_off(case, monkeypatch, start):
    da.run_case("many.toml", out="once.nc").close()
    expected = da.run_case("many.toml", forecast_from=start)
    run_one = series._run_one

    def twice(runner, content, folder, how, start):
        run_one(runner, content, folder, how, start)
        with contextlib.ExitStack() as first_worker:
            first_worker.enter_context(locked(how.out, "run", False))
            monkeypatch.setattr(series.time, "sleep", lambda _: first_worker.close())
            return run_one(runner, content, folder, how, start)

    monkeypatch.setattr(series, "_run_one", twice)
    xr.testing.assert_identical(da.run_case("many.toml", forecast_from=start), expected)


def test_series_that_share_no_times_lie_along_rows(case, monkeypatch):
    monkeypatch.setattr("dafilter._storage.joining._EMPTIEST", 2)
    write_seen(apart=10)
    result = da.run_case("many.toml")
    assert result.time.dims == ("series", "row")
    assert_as_alone(result)
    assert len(da.export(result, variables="observation")) == 18


def test_daily_resumes_with_a_revision(case):
    write_seen(4)
    assert case("run", "many.toml", "-q")[::2] == (0, "")
    assert "exists already" in case("run", "many.toml", "-q")[2]
    write_seen(6)
    table = pd.read_csv("seen.csv")
    table.loc[(table.place == "c") & (table.date == "2024-03-05"), "level"] = 9.0
    table.to_csv("seen.csv", index=False)
    assert case("run", "many.toml", "-q", "--resume")[::2] == (0, "")
    with da.open_run("many.nc") as result:
        assert_as_alone(result)
        assert result.observation_flag.sel(series="c", time="2024-03-05") == 11


@pytest.mark.filterwarnings("default::dafilter._support.errors.DafilterWarning")
def test_one_that_fails_does_not_stop_the_rest(case):
    Path("places.csv").write_text(Path("places.csv").read_text().replace("0.7", "-1"))
    status, printed, errors = case("run", "many.toml")
    assert status == 0
    assert "1 of 3 series failed: c. The first: Cycle 4" in errors
    assert "model.kept from kept; prior.mean of level from level" in printed
    with da.open_run("many.nc") as result:
        assert_as_alone(result, list(PLACES)[:2])
        assert result.assimilated_cycles.sel(series="c") == 3
        assert diagnostics.verdicts(result)[0].kind == "series-failed"
        page = da.report(result)
    assert "it leaks" in page
    assert page.count("<img") == 2


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("places.csv", "\nc,", "\nd,", "places.csv has no row for the place c. Add"),
        ("rain.csv", ",c,", ",d,", "rain.csv has no row for the place c. Add"),
        ("places.csv", "0.7", "", "places.csv has no kept for c"),
        ("places.csv", "\nc,", "\nann/arbor,", "two rows"),
        ("many.toml", 'by = "place"', 'by = "town"', "seen.csv has no column 'town'"),
        ("many.toml", "[1, 2]", "[90]", "That is for the lead 90"),
    ],
)
def test_bad_input_is_refused_before_the_run(case, file, old, new, message):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    status, _, errors = case("run", "many.toml")
    assert status == 1
    assert message in errors
    assert not list(Path().glob("many.nc*"))


def test_a_column_that_nearly_names_a_parameter_is_pointed_out(case):
    Path("places.csv").write_text(Path("places.csv").read_text().replace("kept", "Kept"))
    assert (
        "'Kept' of places.csv sets nothing. Did you mean 'kept'?" in case("check", "many.toml")[2]
    )


def test_series_with_other_sensors(case):
    rows = [
        (day, place, sensor, 1.0 + day)
        for day in range(3)
        for place, sensor in (("a", "level"), ("a", "silt"), ("b", "silt"))
    ]
    pd.DataFrame(rows, columns=["time", "place", "sensor", "value"]).to_csv("long.csv", index=False)
    pd.DataFrame({"time": range(9), "rain": 1.0}).to_csv("rain.csv", index=False)
    table = {
        "file": "long.csv",
        "sensor": "sensor",
        "value": "value",
        "error": {"name": "gaussian", "variance": 1.0},
    }
    result = da.run_case("one.toml", {"observations": table, "series.by": "place"})
    assert result.sensor_name.values.tolist() == [["level", "silt"], ["silt", ""]]
    assert diagnostics.scores_by_lead(result).forecasts.sel(lead=1).values.tolist() == [
        [2, 2],
        [2, 0],
    ]


def test_a_sweep_ranks_by_the_forecasts_of_all_series(case):
    vary = {"model.noise": [0.001, 0.5, 200.0]}
    swept = da.sweep("many.toml", vary=vary, seeds=[3], rank_by="lead_wis")
    assert (swept.best_by, swept.best.split(", ")[1]) == ("forecast WIS", "model.noise = 0.5")
    scores = diagnostics.scores_by_lead(da.run_case("many.toml", {"model.noise": 0.5}))
    assert_allclose(swept.lead_crps.sel(model_noise=0.5), scores.crps.mean())
    with pytest.raises(da.InputError, match=r"needs \[twin\]"):
        da.sweep("many.toml", rank_by="rmse")


def test_a_forecast_from_a_stored_run_is_the_runs_own_last_one(case):
    settings = settings_of("c") | {"forecast.interval": 1.0, "forecast.cycles": 2}
    with da.run_case("one.toml", settings, out="run.nc") as run:
        forecast = da.run_case("one.toml", settings, forecast_from="run.nc")
        for name in ("lead_quantile", "lead_mean", "analysis_mean", "predicted_quantile"):
            assert_array_equal(forecast[name], run[name][-3:])
        assert_array_equal(forecast.time, run.time[-3:])


def test_a_scenario_needs_only_the_future_of_its_forcing(case):
    assert case("run", "many.toml", "-q")[0] == 0
    before = Path("many.nc").read_bytes()
    pd.DataFrame({"date": dates(5, 9), "rain": 0.0}).to_csv("dry.csv", index=False)
    status, printed, errors = case(
        "forecast", "many.toml", "--from", "many.nc", "--set", "forcing.file=dry.csv"
    )
    assert (status, errors) == (0, "")
    assert "c level at 2024-03-09: 5%" in printed
    with da.open_run("many.nc") as run, da.open_run("many-forecast.nc") as dry:
        difference = (run.lead_mean - dry.lead_mean).sel(series="c", time="2024-03-07")
        assert_allclose(difference, [[3, 0], [3 * 1.7, 0]], atol=1e-12)
        assert "<img" in da.report(dry)
    assert Path("many.nc").read_bytes() == before
    assert not Path("many-forecast.nc.series").exists()


def test_a_forecast_from_another_model_or_onto_its_run_is_refused(case):
    settings = settings_of("c")
    da.run_case("one.toml", settings, out="run.nc").close()
    with pytest.raises(da.InputError, match="hold level, silt, but this case's hold silt, level"):
        da.run_case(
            "one.toml", settings | {"model.names": ["silt", "level"]}, forecast_from="run.nc"
        )
    with pytest.raises(da.InputError, match="would replace the run"):
        da.run_case("one.toml", settings, forecast_from="run.nc", out="run.nc", overwrite=True)
    other = da.run_case("one.toml", settings | {"model.kept": 0.1}, forecast_from="run.nc")
    assert "kept was 0.7 and is now 0.1" in other.scenario


def test_a_fan_draws_the_stored_quantiles_at_their_dates(case):
    from matplotlib.figure import Figure

    run = da.run_case("one.toml", settings_of("c"))
    line = plots.fan(run, "level", ax=Figure().subplots()).lines[-1]
    assert_array_equal(line.get_xdata(), dates(7, 2))
    assert_array_equal(line.get_ydata(), run.lead_quantile[-1, :, 0, 2])


def test_a_table_has_every_value_under_its_labels_and_no_formula(case):
    assert case("run", "many.toml", "-q")[0] == 0
    for name in ("table.csv", "table.parquet"):
        assert case("export", "many.nc", "-o", name)[::2] == (0, "")
    with open("table.csv", encoding="utf-8", newline="") as file:
        assert {row["series"] for row in csv.DictReader(file)} == {"Ann/Arbor", "'=Bo,Ø", "c"}
    table = pd.read_parquet("table.parquet")
    assert_array_equal(pd.read_csv("table.csv", float_precision="round_trip").value, table.value)
    with da.open_run("many.nc") as result:
        rows = table[(table.variable == "lead_quantile") & (table.series == "=Bo,Ø")]
        assert len(rows) == 6 * 2 * 5
        for row in rows.itertuples():
            labels = {key: getattr(row, key) for key in ("series", "time", "lead", "quantile")}
            assert result.lead_quantile.sel(labels).item() == row.value
            assert (row.valid_time - row.time, row.sensor_name) == (
                pd.Timedelta(days=row.lead),
                "level",
            )
    assert "exists already" in case("export", "many.nc", "-o", "table.csv")[2]
    assert case("export", "many.nc", "-o", "table.csv", "--overwrite")[0] == 0
    assert "left alone" in case("export", "many.nc", "-o", "seen.csv", "--overwrite")[2]


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@x", " =x", "\t=x", "\r=x", "a\r=x"])
def test_text_stays_text(tmp_path, text):
    da.export(
        xr.Dataset({"v": ("x", [-1.5]), "note": ("x", [text])}, {"x": [text]}), tmp_path / "t.csv"
    )
    with open(tmp_path / "t.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    safe = text if text[0] == "a" else f"'{text}"
    assert [(row["x"], row["value"], row["text"]) for row in rows] == [
        (safe, "-1.5", ""),
        (safe, "", safe),
    ]


RELEASED = Path(__file__).resolve().parents[1] / "released"


@pytest.mark.parametrize(
    "path", sorted(RELEASED.rglob("*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_every_stored_kind_of_result_is_exported_whole(path):
    if "dafilter_format" not in xr.load_dataset(path, decode_times=False).attrs:
        pytest.skip("It is an input.")
    table = da.export(path)
    with da.open_run(path) as result:
        for name, values in table.groupby("variable").value:
            if result[name].dtype.kind == "f" and np.isfinite(result[name]).all():
                assert_allclose(values.sum(), result[name].sum(), rtol=1e-5, atol=1e-9)
    assert table.variable.nunique() > 3
