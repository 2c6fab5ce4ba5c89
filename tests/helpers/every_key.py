"""A small case for each way in which a key can be used, and another value for every key."""

import numpy as np
import pandas as pd
import xarray as xr

PARTS = """
import numpy as np
import dafilter as da

class Cells(da.AdditiveNoiseModel):
    names, positions, parameters = ("a", "b", "c"), [0.0, 1.0, 2.0], {"rate": 0.1, "gain": 1.0}
    time_origin = "2024-01-01"

    def propagate(self, members, t0, t1):
        rate, gain = (np.reshape(self.parameters[name], (-1, 1)) for name in ("rate", "gain"))
        source = 0.3 + 0.02 * t0
        if self.forcing is not None:
            rain = self.forcing.at([t0, (t0 + t1) / 2, t1])["rain"]
            source = source + np.reshape(rain.mean(axis=0), (-1, 1))
        mixed = members + 0.1 * np.roll(members, 1, 1)
        return mixed * np.exp(-rate * (t1 - t0)) + gain * source * (t1 - t0)

class Shifted(da.formats.Format):
    def mask(self, member, field):
        return field.copy(data=[1, 1, 0]) if field.ndim == 1 else None

def line(x):
    return 3 + x[:, :1] * np.arange(12)

class Curved(da.ObservationOperator):
    positions = [0.0, 1.0, 2.0]

    def __call__(self, members):
        return members**3 / 10

def first_two(x):
    return x[:, [0, 1, 1]]
"""

OBSERVED = """
[observations]
file = "seen.csv"
time = "date"
sensor = "station"
value = "level"
error = { name = "gaussian", variance = 0.25 }
"""
MODEL = """
seed = 1
model = { name = "parts.py:Cells" }
parameters.rate = { prior = "normal", mean = 0.2, sd = 0.05 }
"""
FORCED = """
[forcing]
file = "rain.csv"
time = "date"
columns = ["rain"]
"""
DRAWN = "prior = { mean = 3.0, variance = 1.0, members = 8 }\n"
STORED = 'prior = { file = "start.nc", variables = "state" }\n'
TWIN = """
twin = { interval = 1.0, cycles = 4 }
observations.error = { name = "gaussian", variance = 0.25 }
"""
RUN = 'filter = "etkf"\n'
ESMDA = 'calibration = { method = "esmda", steps = 2, members = 8 }\n'
SIMULATED = """
seed = 1
parameters.rate = { prior = "normal", mean = 0.2, sd = 0.05 }
"""
ANALYSED = """
seed = 1
filter = "enkf"
prior = { file = "members.nc", variables = ["a", "b"] }
"""
PLACED = 'position = "x"\noperator = { name = "interpolate", field = "a" }\n'

# The first word of each name is its command.
CASES = {
    "run": MODEL + DRAWN + RUN + OBSERVED + FORCED,
    "run on numbers": MODEL + DRAWN + RUN + (OBSERVED + FORCED).replace('"date"', '"day"'),
    "run a twin": MODEL + DRAWN + RUN + TWIN,
    "run from members": MODEL + STORED + RUN + OBSERVED,
    "calibrate": MODEL + DRAWN + ESMDA + OBSERVED + FORCED,
    "calibrate a twin": MODEL + DRAWN + ESMDA + TWIN,
    "calibrate from members": MODEL + STORED + ESMDA + OBSERVED,
    "calibrate a simulator": SIMULATED
    + ESMDA
    + OBSERVED
    + 'columns = ["a", "b", "c"]\noperator = "parts.py:line"',
    "analyse": ANALYSED + OBSERVED + PLACED,
}

LONG = {"sensor": "station", "value": "level", "file": "seen.csv", "columns": {"rain": "a"}}
TRIANGULAR = {"prior": "triangular", "low": 0.1, "mode": 0.2, "high": 0.4}
LOGNORMAL = {"prior": "lognormal", "median": 0.2, "sigma": 0.2}
TOTALS = {"observations.span": 0.5, "observations.statistic": "mean"}
FORECAST = {"forecast": {"interval": 1.0, "cycles": 1}}
LEADS = {"forecast.leads": [1.0]}
SERIES = {"series.by": "region"}
SNAPSHOTS = {"prior.spacing": 1.0}
NUMBERED = {"observations.time": "day", "forcing.time": "day"}


def of_a_file(table):
    """The keys that say how to read one."""
    long = {} if table == "observations" else {f"forcing.{key}": x for key, x in LONG.items()}
    return {
        f"{table}.{key}": entry
        for key, entry in {
            "file": ("other.csv" if table == "observations" else "more_rain.csv",),
            "time": ("other_date",),
            "sensor": ("other_station", long),
            "value": ("other_level", long),
            "missing": (3.5,),
            "start": ("2024-02-03",),
            "end": ("2024-02-04",),
            "sheet": ("second", {f"{table}.file": f"{table}.xlsx", f"{table}.sheet": "first"}),
            "select": ({"quality": "good"},),
            "date_format": ("%Y-%d-%m",),
            "decimal": (",",),
            "delimiter": (";",),
            "encoding": ("utf-16",),
            "time_scale": (0.5, NUMBERED),
            "time_zone": ("Etc/GMT+6",),
            "duplicates": (
                "last",
                {f"{table}.file": f"{table}-twice.csv", f"{table}.duplicates": "first"},
            ),
        }.items()
    }


# Key → another value, and perhaps the settings without which it has nothing to act on.
CHANGES = {
    "seed": (2,),
    "description": ("words",),
    "replace_failed": (True,),
    "window": (2.0,),
    "learn_until": ("2024-02-03",),
    "learn_passes": (50,),
    "model.correction": (True,),
    "model.name": ("lorenz63",),
    "model.gain": (2.0,),
    "model.noise": (0.5,),
    "model.names": (["b", "a", "c"],),
    "model.units": ("m",),
    "model.bounds": ([2.9, 9.0],),
    "model.log_transform": (True,),
    "model.positions": ([0.0, 5.0, 9.0],),
    "model.periodic_range": ({"a": [0.0, 3.2]},),
    "model.constant_sum": ({"a + b": 6.0},),
    "model.whole_numbers": (True,),
    "model.output_names": (["flow"],),
    "model.noise_length": (3.0, {"model.noise": 0.5}),
    "model.time_origin": ("2023-01-01",),
    "prior.mean": (4.0,),
    "prior.variance": (0.5,),
    "prior.members": (6,),
    "prior.method": ("sobol",),
    "prior.log": (True,),
    "prior.spin_up": (2.0, SNAPSHOTS),
    "prior.spacing": (2.0,),
    "prior.length": (3.0,),
    "prior.file": ("other_members.nc",),
    "prior.variables": ("b",),
    "prior.time": (-0.5,),
    "prior.grid": ("grid.nc",),
    "prior.coordinates": ({"depth": "b"},),
    "prior.mask": ("wet", {"prior.grid": "grid.nc"}),
    "prior.select": ({"x": 0},),
    "prior.group": ("core",),
    "prior.format.name": ("parts.py:Shifted",),
    "prior.totals": ({"a": {"x": 1.0}},),
    "prior.learned": ("earlier",),
    "prior.bounds": ({"a": [0.0, 3.2]},),
    "prior.log_transform": (["a"],),
    "parameters.rate.prior": ("lognormal",),
    "parameters.rate.low": (0.19,),
    "parameters.rate.high": (0.21,),
    "parameters.rate.mean": (0.3,),
    "parameters.rate.sd": (0.1,),
    "parameters.rate.median": (0.3, {"parameters.rate": LOGNORMAL}),
    "parameters.rate.sigma": (0.4, {"parameters.rate": LOGNORMAL}),
    "parameters.rate.mode": (0.3, {"parameters.rate": TRIANGULAR}),
    "parameters.rate.scale": (0.3, {"parameters.rate": {"prior": "halfnormal", "scale": 0.2}}),
    "parameters.rate.correlation": ({"gain": 0.9}, {"parameters.gain": LOGNORMAL}),
    "parameters.rate.drift": (0.01,),
    **of_a_file("forcing"),
    "forcing.columns": ({"rain": "snow"},),
    "forcing.interpolation": ("previous",),
    "forcing.perturb": ({"rain": {"factor": 0.5}},),
    "forcing.member": (
        "other_copy",
        {"forcing.file": "members.csv", "forcing.member": "copy"},
    ),
    "forcing.known_ahead": (True, LEADS),
    **of_a_file("observations"),
    "observations.operator.name": ("parts.py:first_two",),
    "observations.error.name": ("poisson",),
    "observations.error.variance": (1.0,),
    "observations.columns": (["a", "b"],),
    "observations.position": ("other_x",),
    "observations.error_sd": ("error",),
    "observations.error_variance": ("error",),
    "observations.time_unit": ("hours",),
    "observations.outlier_threshold": (0.2,),
    "observations.span": (0.25, TOTALS),
    "observations.statistic": ("sum", TOTALS),
    "observations.stamp": ("start", TOTALS),
    "observations.lower_limit": (3.4,),
    "observations.upper_limit": (3.4,),
    "observations.withhold": (0.5,),
    "observations.skip_undefined": (True,),
    "observations.period": (1.0,),
    "observations.localisation": (0.4,),
    "observations.updates": (["a"],),
    "observations.thin": (5.0, {"observations.position": "x"}),
    "observations.average": (5.0, {"observations.position": "x"}),
    "observations.predicted": ("predicted.nc", {"observations.predicted_variable": "first"}),
    "observations.predicted_variable": (
        "second",
        {"observations.predicted": "predicted.nc", "observations.predicted_variable": "first"},
    ),
    "observations.kinds": (
        {"level": "b"},
        {"observations.operator": "interpolate", "observations.kinds": {"level": "a"}},
    ),
    "observations.optional": (True, {"observations.end": "2000"}),
    "twin.interval": (0.5,),
    "twin.cycles": (5,),
    "twin.burn_in": (2,),
    "twin.start": (5.0,),
    "twin.model_noise": (True, {"model.noise": 0.5}),
    "twin.sensors": (1,),
    "forecast.interval": (0.5, FORECAST),
    "forecast.cycles": (2, FORECAST),
    "forecast.leads": ([2.0], LEADS),
    "forecast.every": (2, LEADS),
    "forecast.members": (True, LEADS),
    "forecast.quantiles": ([0.3], LEADS),
    "series.by": ("region",),
    "series.file": ("regions.csv", SERIES),
    "filter.name": ("denkf",),
    "filter.inflation": (1.2,),
    "filter.take_back": (True,),
    "output.increments": (True,),
    "output.obs_seq": (True,),
    "output.lag": (2,),
    "output.ensembles": (0,),
    "output.open_loop": (True,),
    "calibration.method.name": ("emulated", {"calibration.steps": None, "calibration.runs": 40}),
    "calibration.likelihood": ("filter",),
    "calibration.runs": (20,),
    "calibration.members": (6,),
    "calibration.steps": (3,),
    "calibration.filter.name": ("etkf",),
    "calibration.timeout": (-1.0,),
    "calibration.earlier": ("no-such-runs.csv",),
    "calibration.queue": ("queue",),
    "calibration.failures": (0.0,),
}


def write_files(folder):
    rng = np.random.default_rng(0)
    (folder / "parts.py").write_text(PARTS)
    for number, text in enumerate(CASES.values()):
        (folder / f"case{number}.toml").write_text(text)
    days = np.repeat([1, 2, 3, 4], 3)
    seen = pd.DataFrame({"day": days, "station": [*"abc"] * 4, "other_station": [*"bca"] * 4})
    seen = seen.assign(
        x=[0.5, 1, 2] * 4, other_x=[1.5, 0, 1] * 4, error=0.1, quality="good", region="west"
    )
    seen = seen.assign(
        level=rng.normal(3.5, 0.3, 12).round(2), other_level=rng.normal(4, 1, 12).round(2)
    )
    seen.loc[4, ["level", "quality"]] = 3.5, "bad"
    rain = pd.DataFrame({"day": np.arange(-1, 14), "quality": "good"})
    rain = rain.assign(rain=rng.uniform(0, 0.4, 15).round(2), snow=rng.uniform(0, 0.4, 15).round(2))
    rain.loc[3, ["rain", "quality"]] = 3.5, "bad"
    for table, name, other, kind, column in (
        (seen, "seen", "other", "observations", "level"),
        (rain, "rain", "more_rain", "forcing", "rain"),
    ):
        dates = pd.Timestamp("2024-02-01") + pd.to_timedelta(table.day, "D")
        table = table.assign(date=dates.dt.strftime("%Y-%m-%d"))
        table = table.assign(
            other_date=(dates + pd.Timedelta(hours=12)).dt.strftime("%Y-%m-%d %H:%M")
        )
        changed = table.assign(**{column: table[column] + 0.5})
        table.to_csv(folder / f"{name}.csv", index=False)
        changed.to_csv(folder / f"{other}.csv", index=False)
        pd.concat([table, changed]).to_csv(folder / f"{kind}-twice.csv", index=False)
        if kind == "forcing":
            both = pd.concat([table.assign(copy=0), changed.assign(copy=1)])
            both = both.assign(other_copy=(both["copy"] + both.day) % 2)
            both.to_csv(folder / "members.csv", index=False)
        with pd.ExcelWriter(folder / f"{kind}.xlsx") as book:
            table.to_excel(book, sheet_name="first", index=False)
            changed.to_excel(book, sheet_name="second", index=False)

    (folder / "regions.csv").write_text("region,gain\nwest,2\n")

    def fields(*names, along="x", size=3):
        return xr.Dataset({n: (("member", along), rng.normal(3.5, 0.5, (8, size))) for n in names})

    fields("state", "b").to_netcdf(folder / "start.nc")
    fields("a", "b").to_netcdf(folder / "members.nc")
    fields("a", "b", "state").to_netcdf(folder / "other_members.nc")
    fields("first", "second", along="obs").to_netcdf(folder / "predicted.nc")
    xr.Dataset({"wet": ("x", [1, 1, 0])}, {"x": [0.0, 2.0, 3.0]}).to_netcdf(folder / "grid.nc")
