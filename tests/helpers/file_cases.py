"""Cases for `dafilter analyse` whose three members differ by a constant, so that the gain is ½."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

SHIFTS = np.array([-1.0, 0.0, 1.0])  # with the variance 1 of the errors
LON, LAT = np.meshgrid(np.arange(10.0, 16), np.arange(40.0, 45))
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}
ERROR = 'error = { name = "gaussian", variance = 1.0 }\n'


def write_members(member, name="m{}.nc", **how):
    for number, shift in enumerate(SHIFTS):
        member(shift).to_netcdf(name.format(number), **how)


def table(field=None, name="seen.csv", time=None, **columns):
    """An [[observations]] of these columns, which all but `y` and the time's are the position."""
    rows = pd.DataFrame(
        {
            key: np.ravel(x)
            for key, x in zip(columns, np.broadcast_arrays(*columns.values()), strict=True)
        }
    )
    if "y" not in rows:
        rows["y"] = np.arange(len(rows), dtype=float)
    rows.to_csv(name, index=False)
    position = [key for key in rows if key not in ("y", time)]
    keys = f'file = "{name}"\nvalue = "y"\nposition = {json.dumps(position)}\n{ERROR}'
    return keys + (f'operator = {{ name = "interpolate", field = "{field}" }}\n' if field else "")


def obs_seq(*rows):
    """Each row has the kind, lon, lat, the level and its code, the value, and any further lines."""
    kinds = list(dict.fromkeys(row[0] for row in rows))
    count = len(rows)
    lines = ["obs_sequence", "obs_type_definitions", len(kinds)]
    lines += [f"{number} {kind}" for number, kind in enumerate(kinds, 1)]
    lines += ["num_copies: 1 num_qc: 1", f"num_obs: {count} max_num_obs: {count}", "observation"]
    lines += ["Data QC", f"first: 1 last: {count}"]
    for number, (kind, lon, lat, level, code, value, *more) in enumerate(rows, 1):
        links = f"{number - 1 or -1} {number + 1 if number < count else -1} -1"
        place = f"{np.radians(lon % 360)} {np.radians(lat)} {level} {code}"
        lines += [f"OBS {number}", value, 0, links, "obdef", "loc3d", place]
        lines += ["kind", kinds.index(kind) + 1, *more, "0 150000", 1.0]
    Path("obs_seq.out").write_text("\n".join(map(str, lines)) + "\n")
    return 'file = "obs_seq.out"\n'


def write_case(variables, *observations, prior="", file="m?.nc", step='"etkf"', more=""):
    text = f"filter = {step}\n[prior]\nfile = {json.dumps(file)}\n"
    text += f"variables = {json.dumps(variables.split())}\n{prior}\n"
    text += "".join(f"[[observations]]\n{keys}\n" for keys in observations)
    Path("case.toml").write_text(text + more)


def letkf(horizontal, **vertical):
    half_widths = "".join(f", {key} = {value}" for key, value in vertical.items())
    return f'{{ name = "letkf", localisation = {{ horizontal = {horizontal}{half_widths} }} }}'


def record():
    """With the observations in the order of their values, and with their `forecast`."""
    found = xr.load_dataset("out/analysis.nc").sortby("observation")
    return found.assign(forecast=found.observation - found.innovation)
