"""Cycle the ocean model Veros on its own restart files. It needs `pip install veros`.

This file is also the format's plugin, which the case names. An argument gives another seed.
"""

import functools
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

import dafilter as da
from dafilter import plots
from dafilter.formats import Format

MEMBERS, CYCLES, DAYS = 16, 10, 5
ERROR = 0.1  # K
BEST = "inflation = 1.05, localisation = { horizontal = 900, depth = 450 }"  # on another seed
FILTERS = {
    "default": '{ name = "anchored" }',
    "tuned LETKF": f'{{ name = "letkf", {BEST} }}',
    "free run": '{ name = "none" }',
}
CASE = f"""
seed = 0
[prior]
file = "forecast/member_*.h5"
group = "core"
variables = ["temp"]
format = '{Path(__file__).resolve()}:Veros'
grid = "grid.nc"
[observations]
file = "floats.csv"
value = "temperature"
position = ["lon", "lat", "depth"]
operator = {{ name = "interpolate", field = "temp" }}
error = {{ name = "gaussian", variance = {ERROR**2:g} }}
"""


class Veros(Format):
    """A restart file has three time levels, and neither coordinates nor names for its dimensions."""

    def position(self, member, field):
        return member.xt, member.yt

    def height(self, member, field):
        return member.zt

    def mask(self, member, field):
        return member.maskT

    def record(self, member):
        return {member.temp.dims[-1]: int(member.tau)}


@functools.cache
def channel():
    """Veros's own set-up of a channel and a basin, without its diagnostics."""
    os.environ["VEROS_LOGLEVEL"] = "warning"
    from veros import veros_routine
    from veros.setups.acc import ACCSetup

    class Channel(ACCSetup):
        @veros_routine
        def set_diagnostics(self, state):
            state.diagnostics.clear()

    model = Channel(override={"restart_output_filename": ""})
    model.setup()
    return model


def forecast(source, target, days, seed=None):
    """From one restart file to another. With a seed, the temperature is first disturbed."""
    model = channel()
    from veros.restart import read_restart, write_restart

    settings, variables = model.state.settings, model.state.variables
    with settings.unlock():
        settings.restart_input_filename = str(source or "")
        settings.restart_output_filename = str(target)
    read_restart(model.state)
    if seed is not None:
        white = np.random.default_rng(seed).normal(size=(30, 46, 15))
        smooth = gaussian_filter(white, 3, mode=["wrap", "reflect", "reflect"])
        smooth = np.pad(smooth / smooth.std(), [(2, 2), (0, 0), (0, 0)], mode="wrap")
        with variables.unlock():
            anomaly = smooth * np.exp(variables.zt / 700) * variables.maskT
            variables.temp = variables.temp + anomaly[..., None]
    for _ in range(round(days * 86400 / settings.dt_tracer)):
        model.step(model.state)
    write_restart(model.state, force=True)


def write_grid():
    variables = channel().state.variables
    grid = {f"{axis}t": (axis, np.array(getattr(variables, f"{axis}t"))) for axis in "xyz"}
    grid["maskT"] = ("x", "y", "z"), np.array(variables.maskT, "i1")
    xr.Dataset(grid).to_netcdf("grid.nc")


def temperature(path):
    """(x, y, z), with NaN on land and without the ghost cells. This does not use dafilter."""
    state = xr.load_dataset(path, group="core", engine="netcdf4")
    is_wet = xr.load_dataset("grid.nc").maskT.values
    return np.where(is_wet, state.temp.values[..., int(state.tau)], np.nan)[2:-2, 2:-2]


def floats(cycle, rng):
    """Twelve profiles at random places, from the surface to 1,000 m."""
    grid = xr.load_dataset("grid.nc")
    axes = grid.xt.values[2:-2], grid.yt.values[2:-2], grid.zt.values
    places = rng.uniform([3, -41], [57, 41], (12, 2))
    rows = [(*place, depth) for place in places for depth in (0, 100, 300, 600, 1000)]
    table = pd.DataFrame(rows, columns=["lon", "lat", "depth"])
    truth = RegularGridInterpolator(axes, temperature(f"truth_{cycle}.h5"))
    true = truth((table.lon, table.lat, np.minimum(-table.depth, axes[2][-1])))
    return table.assign(cycle=cycle, temperature=true + rng.normal(0, ERROR, len(table)))


def prepare(pool, seed):
    """The truth and the members are one spun-up ocean, each with its own disturbance."""
    pool.apply(write_grid)
    pool.apply(forecast, (None, "spun_up.h5", 200))
    Path("start").mkdir(exist_ok=True)
    starts = ["truth_0.h5", *(f"start/member_{k}.h5" for k in range(MEMBERS))]
    pool.starmap(forecast, [("spun_up.h5", name, 20, (seed, k)) for k, name in enumerate(starts)])
    for cycle in range(CYCLES):
        pool.apply(forecast, (f"truth_{cycle}.h5", f"truth_{cycle + 1}.h5", DAYS))
    rng = np.random.default_rng(seed)
    pd.concat(floats(cycle + 1, rng) for cycle in range(CYCLES)).to_csv("floats.csv", index=False)
    Path("case.toml").write_text(CASE)


def cycled(pool, name, table):
    """The RMSE of the analysed temperature in each cycle."""
    Path("forecast").mkdir(exist_ok=True)
    members = [f"member_{k}.h5" for k in range(MEMBERS)]
    last, errors = "start", []
    for cycle in range(1, CYCLES + 1):
        pool.starmap(forecast, [(f"{last}/{x}", f"forecast/{x}", DAYS) for x in members])
        settings = [f"filter={table}", f"observations.select.cycle={cycle}"]
        if last != "start":
            settings.append(f"prior.learned={last}")
        last = f"{name.replace(' ', '_')}_{cycle}"
        command = [
            sys.executable,
            "-m",
            "dafilter",
            "analyse",
            "case.toml",
            "-o",
            last,
            "--overwrite",
        ]
        subprocess.run([*command, "-q", *(f"--set={x}" for x in settings)], check=True)
        mean = np.mean([temperature(f"{last}/{x}") for x in members], axis=0)
        errors.append(np.sqrt(np.nanmean((mean - temperature(f"truth_{cycle}.h5")) ** 2)))
    return errors


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    scores = {}
    with multiprocessing.get_context("spawn").Pool() as pool:
        prepare(pool, seed=int(sys.argv[1]) if sys.argv[1:] else 0)
        for name, table in FILTERS.items():
            errors = cycled(pool, name, table)
            scores[name] = np.mean(errors[5:])
            print(f"{name}: RMSE {scores[name]:.3f} K over the last five cycles")
            left.plot(DAYS * np.arange(1, CYCLES + 1), errors, marker="o", label=name)
    left.set(xlabel="day", ylabel="RMSE of the temperature, K", ylim=(0, None))
    left.legend(frameon=False)
    plots.field_map(da.open_run("default_1/analysis.nc"), "temp_increment", ax=right)
    figure.savefig("veros_channel.png", dpi=100)
    da.report(*(f"default_{cycle}" for cycle in range(1, CYCLES + 1)), out="veros.html")
    assert scores["default"] < 0.7 * scores["free run"]
