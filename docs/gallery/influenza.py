"""Forecast weekly influenza admissions from every week of a season. The case is influenza.toml.

It reads the two files that the case names from the current folder, or else makes some up.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import dafilter as da
from dafilter import diagnostics, plots
from dafilter.observations import Named, NegativeBinomial

DAYS_ILL = 3
ISSUED = "2023-10-07", "2024-04-20"  # the weeks in which the CDC's FluSight hub took forecasts
HUB = {"hub's baseline": [26.4, 42.3, 56.7, 68.0], "hub's ensemble": [20.6, 32.0, 41.9, 49.1]}


class Influenza(da.ForecastModel):
    """Infections among shares of the people. The logarithm of R has a slow part and a fast one."""

    names = ("immune", "log_ill", "log_R_lasting", "log_R_passing")
    output_names = ("admissions",)
    bounds = {"immune": (0, 0.95)}
    parameters = {
        "population": 1e6,
        "admitted": 0.002,
        "imported": 1e-6,  # infections a day, as a share of the people
        "usual": 0.15,  # the level to which the slow part returns
        "memory": 140.0,  # days in which it does so
        "walk": 0.015,  # its daily noise
        "fading": 7.0,  # days in which the fast part returns to zero
        "jolt": 0.056,  # its daily noise
    }
    dt = 1.0

    def advance(self, members, t0, t1, rng):
        p = self.parameters
        immune, log_ill, lasting, passing = members.T
        ill = np.exp(log_ill)
        for _ in range(round(t1 - t0)):
            caught = np.exp(lasting + passing) * (1 - immune) * ill / DAYS_ILL + p["imported"]
            caught = np.minimum(caught, 1 - immune)
            immune = immune + caught
            ill = ill + caught - ill / DAYS_ILL
            slow, fast = rng.standard_normal((2, len(members)))
            lasting = lasting + (p["usual"] - lasting) / p["memory"] + p["walk"] * slow
            passing = passing * (1 - 1 / p["fading"]) + p["jolt"] * fast
        admissions = p["admitted"] * p["population"] * caught
        return np.column_stack([immune, np.log(ill), lasting, passing, admissions])


def made_up():
    """Two files like the real ones, from the model itself."""
    places = pd.DataFrame({"location_name": [*"ABCDEF"], "population": np.geomspace(3e7, 6e5, 6)})
    weeks = pd.date_range("2023-09-02", periods=39, freq="7D")
    tables = []
    for seed, (name, population) in enumerate(places.itertuples(index=False)):
        model = Influenza(population=population)
        sensor = Named(model, ["admissions"]), NegativeBinomial(200)
        keys = {"times": 7.0 * np.arange(1, 40), "span": 7, "statistic": "sum", "seed": seed}
        counts = da.simulate(model, *sensor, start=[0, -8.5, 0.1, 0], **keys).observations.values
        tables.append(pd.DataFrame({"date": weeks, "location_name": name, "value": counts[:, 0]}))
    pd.concat(tables).to_csv("made_up_admissions.csv", index=False)
    places.to_csv("made_up_locations.csv", index=False)


def table_of(result):
    """The means over these places. As at the hub, a count on an interval's end is inside it."""
    scores = diagnostics.scores_by_lead(result, issued=ISSUED).mean(["series", "sensor"])
    issued = result.lead_quantile.sel(time=slice(*ISSUED))
    later = result.observation.sel(time=issued.time + result.lead * np.timedelta64(1, "D"))
    low, high = (issued.sel(quantile=level, drop=True).variable for level in (0.05, 0.95))
    inside = xr.DataArray((later.variable >= low) & (later.variable <= high))
    scores["inside"] = inside.mean(["series", "time", "obs"]).variable
    return scores[["wis", "persistence_wis", "coverage", "inside"]].to_pandas()


if __name__ == "__main__":
    is_real = Path("flusight_admissions.csv").exists()
    if not is_real:
        made_up()
    source = "flusight" if is_real else "made_up"
    files = {
        "observations.file": Path(f"{source}_admissions.csv"),
        "series.file": Path(f"{source}_locations.csv"),
    }
    case = Path(__file__).with_suffix(".toml")
    result = da.run_case(case, files, out="influenza.nc", overwrite=True).load()

    is_tuned = np.arange(result.sizes["series"]) % 4 == 0  # the settings were chosen on these
    for name, chosen in (("every fourth place", is_tuned), ("the others", ~is_tuned)):
        print(name, table_of(result.isel(series=chosen)).round(3), sep="\n")
    table = table_of(result)
    print("all places", table.round(3), sep="\n")

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[5, 3])
    place = "New York" if is_real else "A"
    plots.fan(result.sel(series=place, time=slice(None, "2024-04-27")), ax=left)
    left.set_ylabel(f"admissions a week, {place}")
    right.plot(table.index, table.wis, "o-", label="dafilter")
    for name, scores in (HUB if is_real else {"persistence": table.persistence_wis}).items():
        right.plot(table.index, scores, ".--", label=name)
    right.set(xlabel="lead, in days", ylabel="weighted interval score", ylim=(0, None))
    right.set_xticks(table.index)
    right.legend(frameon=False)
    figure.savefig("influenza.png", dpi=100)

    assert (table.wis < (HUB["hub's baseline"] if is_real else table.persistence_wis)).all()
    assert table.coverage.between(0.85, 0.96).all()
