"""Store what every filter gives on every route, so that a change can show that it keeps the bits.

    python benchmarks/snapshot.py store before.npz      # on the commit before the change
    python benchmarks/snapshot.py compare before.npz    # after it

Further words choose the entries whose names hold all of them, such as `letkf` or `auto cycle`.
Only public names are used, so the script runs on any later commit.
"""

import importlib.metadata
import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

import dafilter as da
from dafilter.calibration import ESMDA, EmulatedKME
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity, Interpolate, StudentT, Subset

FILTERS = {entry.name: entry for entry in importlib.metadata.entry_points(group="dafilter.filters")}
LOCALISATIONS = {"global": "none", "fixed": 2.5, "auto": "auto"}
ADJUSTMENTS = {
    "plain": {},
    "adjusted": {"inflation": 1.05, "relaxation": 0.2, "rejuvenation": 0.3},
    "adaptive": {"inflation": "adaptive", "rotate": True},
}
MEMBERS = 12


class Line(da.AdditiveNoiseModel):
    """Positive cells on a line, which mix with their neighbours and grow logistically."""

    dt = 0.25

    def __init__(self, cells, bounded=False):
        self.grid = {"x": np.arange(cells) * 1.0}
        self.names = ["level"]
        if bounded:
            self.bounds = (0.0, 6.0)
            self.log_transform = True
        super().__init__(noise=0.0 if bounded else 0.01)

    def propagate(self, members, t0, t1):
        for _ in range(round((t1 - t0) / self.dt)):
            mixed = 0.8 * members + 0.1 * np.roll(members, 1, 1) + 0.1 * np.roll(members, -1, 1)
            members = mixed * np.exp(0.1 * (1 - mixed / 2))
        return members


def members_of(cells, length=1.5):
    noise = np.random.default_rng(1).standard_normal((MEMBERS, cells))
    cell = np.arange(cells)
    smoothing = np.exp(-0.5 * ((cell[:, None] - cell) / length) ** 2)
    smoothing /= np.linalg.norm(smoothing, axis=0)
    return np.exp(0.5 + 0.3 * noise @ smoothing).clip(max=5.9)


def series_of(model, times, law=None, **more):
    cells = len(model.grid["x"])
    places = np.arange(0.4, cells - 1, 2.3)
    values = np.random.default_rng(2).normal(2.0, 0.5, (6, len(places)))[: len(times)]
    values[1:2, 0] = np.nan
    law = law or Gaussian(0.3)
    return da.Observations(times, values, Interpolate(model, places), law, positions=places, **more)


def numbers_in(result):
    return {name: x.values for name, x in result.data_vars.items() if x.dtype.kind in "fiub"}


def update(make, bounded=False, law=None):
    model = Line(20, bounded)
    seen = series_of(model, [0.0], law)
    likelihood = da.Likelihood(seen.operator, seen.error, seen.values[0])
    rng = np.random.default_rng(3)
    analysis = da.update(members_of(20), likelihood, make(20), model=model, seed=rng)
    return {
        "members": analysis.ensemble.members,
        "evidence": analysis.log_evidence,
        "next draw": rng.random(),
        **analysis.ensemble.memory,
        **{f"diagnostic {name}": x for name, x in analysis.diagnostics.items()},
    }


def unplaced(make):
    likelihood = da.Likelihood(lambda x: x[:, ::3], Gaussian(0.05), np.full(7, 2.0))
    analysis = da.update(members_of(20, 0.3), likelihood, make(20), seed=3)
    return {"members": analysis.ensemble.members, **analysis.ensemble.memory}


def cycle(make, bounded=False, spans=False, **options):
    model = Line(20, bounded)
    more = {"span": 0.5, "statistic": "mean"} if spans else {}
    seen = series_of(model, np.arange(1, 7) / 2, **more)
    run = da.assimilate(model, seen, make(20), members_of(20), time=0.0, seed=4, **options)
    return numbers_in(run)


def resume(make):
    model = Line(20)
    with tempfile.TemporaryDirectory() as folder:
        for count in (3, 6):
            seen = series_of(model, np.arange(1, count + 1) / 2)
            keys = {"time": 0.0, "seed": 4, "out": Path(folder, "run.nc"), "resume": True}
            with da.assimilate(model, seen, make(20), members_of(20), **keys) as run:
                numbers = numbers_in(run)
    return numbers


def analyse(make, cells, chunk=None, bounded=False):
    fields = xr.Dataset({"level": (("member", "x"), members_of(cells))}, {"x": np.arange(cells)})
    fields = fields.chunk(x=chunk) if chunk else fields
    described = {"log_transform": True, "bounds": (0.0, 6.0)} if bounded else {}
    seen = series_of(Line(cells), [0.0])
    return numbers_in(da.analyse(fields, seen, make(cells), seed=5, **described))


def files(make):
    """Two analyses, of which the second picks up what the first has learned."""
    from dafilter._cli.main import main  # the command has no other name in Python

    cells = 130
    seen = series_of(Line(cells), [0.0])
    table = pd.DataFrame({"x": np.ravel(seen.positions), "level": seen.values[0], "error": 0.3})
    fields = xr.Dataset({"level": (("member", "x"), members_of(cells))}, {"x": np.arange(cells)})
    settings = [f"--set=filter.{key}={toml(x)}" for key, x in make.keywords.items()]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fields.to_netcdf(folder / "members.nc")
        fields.isel(member=slice(6)).to_netcdf(folder / "static.nc")
        table.to_csv(folder / "seen.csv", index=False)
        extra = 'static = "static.nc"\nweight = 0.5' if make.name == "enoi" else ""
        (folder / "case.toml").write_text(
            'seed = 6\nprior.file = "members.nc"\n[observations]\nfile = "seen.csv"\n'
            'value = "level"\nposition = "x"\nerror_variance = "error"\n'
            f'[filter]\nname = "{make.name}"\n{extra}'
        )
        for out, more in (("first", []), ("second", [f"--set=prior.learned={folder / 'first'}"])):
            if main(
                ["analyse", f"{name}/case.toml", "-o", f"{name}/{out}", "-q", *settings, *more]
            ):
                raise da.InputError("refused")
        record = numbers_in(xr.load_dataset(folder / "second/analysis.nc"))
        record = {key: x for key, x in record.items() if "checkpoint" not in key}
        return record | numbers_in(xr.load_dataset(folder / "second/members.nc"))


def toml(value):
    return str(value).lower() if isinstance(value, bool) else value


def esmda(make):
    model = Line(20)
    seen = series_of(model, [0.0])
    likelihood = da.Likelihood(seen.operator, seen.error, seen.values[0])
    fit = da.calibrate(members_of(20), likelihood, ESMDA(make(20), 3), model=model, seed=7)
    return numbers_in(fit)


ROUTES = {
    "update": update,
    "update bounded": lambda make: update(make, bounded=True),
    "update student": lambda make: update(make, law=StudentT(0.5, 4)),
    "update unplaced": unplaced,
    "cycle": cycle,
    "cycle bounded": lambda make: cycle(make, bounded=True),
    "cycle window": lambda make: cycle(make, spans=True, window=1.0),
    "cycle lag": lambda make: cycle(make, lag=2, open_loop=True, forecast_times=[4.0]),
    "cycle resume": resume,
    "analyse tiny": lambda make: analyse(make, 20),
    "analyse tiles": lambda make: analyse(make, 130),
    "analyse chunks": lambda make: analyse(make, 130, chunk=40),
    "analyse bounded": lambda make: analyse(make, 130, chunk=40, bounded=True),
    "analyse files": files,
    "esmda": esmda,
}
ADJUSTED_ROUTES = "update", "cycle window", "analyse chunks", "analyse files"


class Maker:
    """Builds one filter, for a state of any size."""

    def __init__(self, name, **keywords):
        self.name = name
        self.keywords = keywords

    def __call__(self, cells):
        own = {"static": members_of(cells)[:6], "weight": 0.5} if self.name == "enoi" else {}
        return FILTERS[self.name].load()(**own, **self.keywords)


def twin(model, operator, interval, members, name="anchored"):
    """Longer runs, in which the default filter meets its other forms."""
    times = interval * np.arange(1, 41)
    start = np.linspace(1.0, 8.0, model.size)
    made = da.simulate(model, operator, Gaussian(1.0), start=start, times=times, seed=8)
    prior = da.gaussian_ensemble(made.truth[0], 2.0, members, seed=9)
    return numbers_in(da.assimilate(model, made.observations, Maker(name)(0), prior, seed=10))


def calibration(method):
    priors = {"rho": scipy.stats.norm(27, 1), "sigma": scipy.stats.norm(10, 1)}
    seen = da.Observations([0.1, 0.2, 0.3], [[2.0], [6.0], [16.0]], Subset([0]), Gaussian(1.0))
    keys = {"model": Lorenz63(), "start": [1.0, 1.0, 1.0], "time": 0.0, "members": 20}
    return numbers_in(da.calibrate(priors, seen, method, runs=80, seed=11, **keys))


def entries():
    choices = itertools.product(sorted(FILTERS), LOCALISATIONS, ADJUSTMENTS, ROUTES)
    for name, localisation, adjustment, route in choices:
        if adjustment == "plain" or route in ADJUSTED_ROUTES:
            keywords = {"localisation": LOCALISATIONS[localisation], **ADJUSTMENTS[adjustment]}
            make = Maker(name, **keywords)
            yield f"{name} {localisation} {adjustment} {route}", ROUTES[route], (make,)
    yield "anchored twin lorenz63", twin, (Lorenz63(), Subset([0]), 0.5, 60)
    yield "anchored twin lorenz96", twin, (Lorenz96(), Identity(), 0.4, 40)
    yield "anchored twin sparse", twin, (Lorenz96(), Subset(range(0, 40, 4)), 0.1, 10)
    yield "etkf twin lorenz96", twin, (Lorenz96(), Identity(), 0.05, 30, "etkf")
    yield "calibration esmda", calibration, (ESMDA(),)
    yield "calibration emulated", calibration, (EmulatedKME(),)


def results(words):
    for name, route, arguments in entries():
        if set(words) <= set(name.split()):
            try:
                yield name, route(*arguments)
            except da.DafilterError:
                yield name, {"refused": 1}


def difference(before, after):
    """None for the same bits, and otherwise what differs."""
    if before.keys() != after.keys():
        return f"only in one: {sorted(before.keys() ^ after.keys())[:4]}"
    gaps = {}
    for key, old in before.items():
        new = np.asarray(after[key])
        if new.shape != old.shape or (np.isnan(new) != np.isnan(old)).any():
            gaps[key] = np.inf
        elif not np.array_equal(new, old, equal_nan=True):
            gaps[key] = np.nanmax(abs(new * 1.0 - old) / (1 + abs(old * 1.0)))
    if not gaps:
        return None
    worst = max(gaps, key=gaps.get)
    return f"{gaps[worst]:.1e} in {worst}, of {len(gaps)} that differ"


def main(action, path, *words):
    warnings.simplefilter("ignore")
    if action == "store":
        found = results(words)
        np.savez(path, **{f"{name}|{key}": x for name, table in found for key, x in table.items()})
        return 0
    stored = {}
    with np.load(path) as archive:
        for label in archive:
            name, key = label.split("|")
            if set(words) <= set(name.split()):
                stored.setdefault(name, {})[key] = archive[label]
    same = 0
    for name, table in results(words):
        found = difference(stored[name], table)
        if found:
            print(f"{name}: {found}", flush=True)
        else:
            same += 1
    print(f"{same} of {len(stored)} entries have the same bits.")
    return int(same < len(stored))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
