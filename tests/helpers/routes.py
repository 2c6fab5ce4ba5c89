"""Seeded random problems, and every route by which one can be sent to its answer."""

import dataclasses
from pathlib import Path

import numpy as np
import xarray as xr

import dafilter as da
from dafilter._casefile.analysis import analyse_case
from dafilter._support.registry import find
from dafilter._support.streams import stream
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Interpolate

SEED = 7
HALF_WIDTH = 2.0


@dataclasses.dataclass
class Problem:
    """A line of cells that mix with their neighbours under a forcing, and sensors with gaps."""

    table: dict  # of the filter
    prior: np.ndarray
    places: np.ndarray
    variances: np.ndarray
    times: np.ndarray
    values: np.ndarray
    rain: np.ndarray

    @classmethod
    def drawn(cls, seed, name, localisation, cells):
        rng = np.random.default_rng(seed)
        members, sensors = int(rng.integers(10, 14)), int(rng.integers(3, 6))
        prior = rng.gamma(4.0, 0.5, (members, cells))
        values = rng.normal(2.0, 1.0, (4, sensors))
        values[1:][rng.random((3, sensors)) < 0.3] = np.nan
        table = {"name": name, "localisation": localisation}
        table |= [{}, {"inflation": 1.1}, {"relaxation": 0.3}][seed % 3]
        if name == "enoi":
            table |= {"static": rng.normal(size=(6, cells)), "weight": 0.5}
        places = np.sort(rng.uniform(0, 7, sensors)).round(3)
        times = np.cumsum([0, *rng.uniform(0.3, 1.5, 3)])
        return cls(
            table, prior, places, rng.uniform(0.5, 2, sensors), times, values, rng.random(13)
        )

    def step(self):
        return find("filter", self.table["name"])(
            **{k: x for k, x in self.table.items() if k != "name"}
        )

    def model(self):
        cells = self.prior.shape[1]
        matrix = 0.8 * np.eye(cells) + 0.1 * np.eye(cells, k=1) + 0.05 * np.eye(cells, k=-1)
        model = LinearModel(matrix, control=np.ones((cells, 1)))
        model.grid, model.names = {"x": np.arange(cells) * 1.0}, ["level"]
        model.forcing = da.Forcing(np.arange(13) / 2, {"rain": self.rain}, "previous")
        return model

    def likelihood(self, row):
        operator = Interpolate(self.model(), self.places)
        return da.Likelihood(operator, Gaussian(self.variances), self.values[row])

    def series(self, rows=slice(None)):
        operator = Interpolate(self.model(), self.places)
        parts = self.times[rows], self.values[rows], operator, Gaussian(self.variances)
        return da.Observations(*parts, positions=self.places)

    def dataset(self):
        cells = np.arange(self.prior.shape[1]) * 1.0
        return xr.Dataset({"level": (("member", "x"), self.prior)}, {"x": cells})


def last_members(run):
    with run:
        return run.analysis_ensemble.values[-1]


# One analysis.


def by_update(problem, folder):
    parts = problem.prior, problem.likelihood(0), problem.step()
    return da.update(*parts, model=problem.model(), seed=stream(SEED, "analysis")).ensemble.members


def by_one_cycle(problem, folder):
    seen = problem.series(slice(1))
    return last_members(
        da.assimilate(problem.model(), seen, problem.step(), problem.prior, seed=SEED)
    )


def by_dataset(problem, folder):
    return da.analyse(
        problem.dataset(), problem.series(slice(1)), problem.step(), seed=SEED
    ).level.values


def by_chunks(problem, folder):
    chunked = problem.dataset().chunk(x=5)
    return da.analyse(chunked, problem.series(slice(1)), problem.step(), seed=SEED).level.values


def by_files(problem, folder):
    folder = Path(folder)
    problem.dataset().to_netcdf(folder / "members.nc")
    rows = zip(
        problem.places.tolist(), problem.values[0].tolist(), problem.variances.tolist(), strict=True
    )
    (folder / "seen.csv").write_text(
        "x,level,error\n" + "".join(f"{x},{y},{r}\n" for x, y, r in rows)
    )
    (folder / "case.toml").write_text(f'seed = {SEED}\nprior.file = "members.nc"')
    table = {"file": "seen.csv", "value": "level", "position": "x", "error_variance": "error"}
    settings = {"filter": problem.table, "observations": table}
    analyse_case(folder / "case.toml", settings, folder / "out", overwrite=True)
    return xr.load_dataset(folder / "out/members.nc").level.values


# A series of them.


def by_run(problem, folder):
    return last_members(
        da.assimilate(problem.model(), problem.series(), problem.step(), problem.prior, seed=SEED)
    )


def by_cycle(problem, folder, stops=()):
    """`stops` are shares of each interval at which the model is stopped as well."""
    cycle = da.Cycle(problem.model(), problem.step(), problem.prior, seed=SEED)
    for row, time in enumerate(problem.times):
        start = cycle.time
        for share in stops:
            cycle.forecast(start + share * (time - start))
        cycle.forecast(time)
        cycle.assimilate(problem.likelihood(row))
    return cycle.ensemble.members


def by_saved_cycle(problem, folder):
    file = Path(folder, "cycle.npz")
    da.Cycle(problem.model(), problem.step(), problem.prior, seed=SEED).save(file)
    for row, time in enumerate(problem.times):
        cycle = da.Cycle.load(file, problem.model(), problem.step())
        cycle.forecast(time)
        cycle.assimilate(problem.likelihood(row))
        cycle.save(file)
    return cycle.ensemble.members


def by_resume(problem, folder):
    keys = {"seed": SEED, "out": Path(folder, "run.nc")}
    for rows, how in ((slice(2), "overwrite"), (slice(None), "resume")):
        parts = problem.model(), problem.series(rows), problem.step(), problem.prior
        members = last_members(da.assimilate(*parts, **keys, **{how: True}))
    return members


def by_a_run_that_forecasts(problem, folder):
    parts = problem.model(), problem.series(), problem.step(), problem.prior
    return last_members(da.assimilate(*parts, seed=SEED, leads=[0.4, 1.0]))


def by_revision(problem, folder):
    """The first run has a provisional value and a wrong forcing, and the second corrects both."""
    provisional = dataclasses.replace(
        problem, values=problem.values.copy(), rain=problem.rain.copy()
    )
    provisional.values[1, 0] = 9.0
    provisional.rain[1] += 1
    keys = {"seed": SEED, "lag": 2, "out": Path(folder, "revised.nc")}
    for known, rows, how in (
        (provisional, slice(3), "overwrite"),
        (problem, slice(None), "resume"),
    ):
        parts = known.model(), known.series(rows), known.step(), known.prior
        members = last_members(da.assimilate(*parts, **keys, **{how: True}))
    return members


# The forecast from the last analysis.


def by_a_lead(problem, folder):
    parts = problem.model(), problem.series(), problem.step(), problem.prior
    run = da.assimilate(*parts, seed=SEED, leads=[0.4, 1.5], lead_members=True)
    return run.lead_ensemble.values[-1, -1]


def by_a_free_forecast(problem, folder):
    parts = problem.model(), problem.series(), problem.step(), problem.prior
    return last_members(da.assimilate(*parts, seed=SEED, forecast_times=problem.times[-1] + 1.5))


def by_extra_stops(problem, folder):
    return by_cycle(problem, folder, stops=(0.3, 0.8))


def by_empty_rows(problem, folder):
    """A row without values stops the model, and tells nothing."""
    times = np.sort(np.append(problem.times, (problem.times[1:] + problem.times[:-1]) / 2))
    values = np.full((len(times), len(problem.places)), np.nan)
    values[::2] = problem.values
    return by_run(dataclasses.replace(problem, times=times, values=values), folder)


def by_a_longer_line(problem, folder):
    """Further cells, which no sensor reaches, must not change the answer on the others."""
    cells = problem.prior.shape[1]

    def longer(members):
        more = np.random.default_rng(0).gamma(4.0, 0.5, (len(members), 15 * cells))
        return np.hstack([members, more])

    table = {key: longer(x) if key == "static" else x for key, x in problem.table.items()}
    larger = dataclasses.replace(problem, prior=longer(problem.prior), table=table)
    return by_dataset(larger, folder)[:, :cells]
