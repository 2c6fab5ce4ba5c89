"""An operator that is written through public names alone gets all that `Interpolate` gets."""

import copy
import os
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter.filters import ETKF, LETKF, RHF
from dafilter.observations import Gaussian, Interpolate, Subset, merge

OUTSIDE, MASKED = 7, 8


class Bilinear(da.ObservationOperator):
    """For a model whose `grid` is a Dataset of fields (y, x)."""

    position_axis_names = ("y", "x")

    def __init__(self, model, positions, field):
        self.positions = np.array(positions, float)
        self.field = field
        self.period = np.ptp((model.periodic_range or {}).get(field, 0))
        self.is_linear = not self.period
        names = list(model.names or model.grid.data_vars)
        first = sum(model.grid[name].size for name in names[: names.index(field)])
        y, x = model.grid.y.values, model.grid.x.values
        row, up = self.interval(y, self.positions[:, 0])
        column, right = self.interval(x, self.positions[:, 1])
        self.cells = first + row * len(x) + column + np.array([[0], [1], [len(x)], [len(x) + 1]])
        self.weights = np.array([a * b for a in (1 - up, up) for b in (1 - right, right)])
        self.flags = np.where((self.weights < 0).any(axis=0), OUTSIDE, 0)

    @staticmethod
    def interval(axis, values):
        below = (np.searchsorted(axis, values) - 1).clip(0, len(axis) - 2)
        return below, (values - axis[below]) / (axis[below + 1] - axis[below])

    def __call__(self, members):
        corners = members[:, self.cells]
        if self.period:
            corners = corners - self.period * np.rint((corners - corners[:, :1]) / self.period)
        return np.where(self.flags, np.nan, (corners * self.weights).sum(axis=1))

    def measured_components(self, size):
        return self.cells[0]

    def sensor_flags(self):
        return self.flags

    def without_masked_cells(self, is_masked):
        is_land = is_masked[self.cells]
        nearest = self.weights.argmax(axis=0), range(len(self.flags))
        weights = self.weights * ~is_land
        other = copy.copy(self)
        other.flags = np.where((self.flags == 0) & is_land[nearest], MASKED, self.flags)
        other.cells = np.where(is_land, self.cells[nearest], self.cells)
        other.weights = weights / weights.sum(axis=0).clip(1e-9)
        return other

    def sparse_form(self, size):
        other = copy.copy(self)
        other.cells = np.arange(self.cells.size).reshape(self.cells.shape)
        return self.cells.ravel(), other

    def for_sensors(self, sensors):
        other = copy.copy(self)
        other.cells = self.cells[:, sensors]
        other.weights = self.weights[:, sensors]
        other.flags = self.flags[sensors]
        other.positions = self.positions[sensors]
        return other

    def for_state_of(self, model):
        return type(self)(model, self.positions, self.field)


class Still(da.AdditiveNoiseModel):
    def __init__(self, data, **attributes):
        vars(self).update(attributes, grid=data.isel(member=0))
        super().__init__()

    def propagate(self, members, t0, t1):
        return members


def fields():
    """The headings lie on both sides of north, and one corner is land."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(10, 1, 1))
    heading = (5 * shared + rng.normal(size=(10, 6, 12)) + 4 * (-1) ** np.arange(12)) % 360
    salt = abs(2 + shared + 0.3 * rng.normal(size=(10, 6, 12)))
    heading[:, :2, :2] = salt[:, :2, :2] = np.nan
    dims = "member", "y", "x"
    axes = {"y": np.arange(6.0), "x": np.arange(12.0)}
    return xr.Dataset({"heading": (dims, heading), "salt": (dims, salt)}, axes)


DATA = fields()
PRIOR = np.hstack([field.values.reshape(10, -1) for field in DATA.values()])
# At sea twice, by the coast, on land, and outside.
PLACES = np.array([[3.3, 4.4], [4.6, 2.2], [1.7, 1.2], [0.8, 1.1], [7.5, 2.5]])
FLAGS = [0, 0, 0, MASKED, OUTSIDE]


def observed(operator, value):
    values = np.full((2, 5), value)
    values[1, 1] = np.nan
    return da.Observations([0, 1], values, operator, Gaussian(0.2))


def assert_alike(ours, theirs):
    for name in ours.variables:
        if ours[name].dtype.kind == "f":
            is_used = ours.observation_flag == 0 if "obs" in ours[name].dims else True
            assert_allclose(theirs[name].where(is_used), ours[name].where(is_used), atol=1e-8)
        else:
            assert_array_equal(theirs[name], ours[name])


@pytest.mark.parametrize(
    ("step", "field", "value"),
    [(LETKF(localisation=3), "salt", 1.0), (RHF(), "salt", 0.05), (ETKF(), "heading", 358.0)],
    ids=["land", "limits", "period"],
)
def test_a_run(step, field, value):
    model = Still(DATA, periodic_range={"heading": (0, 360)}, bounds={"salt": (0, None)})
    ours, theirs = (
        da.assimilate(model, observed(kind(model, PLACES, field), value), step, PRIOR, seed=0)
        for kind in (Interpolate, Bilinear)
    )
    assert theirs.observation_flag[0].values.tolist() == FLAGS
    assert set(theirs.sensor_field.values) == {field}
    assert abs(ours.innovation[0, :3]).max() < 10  # and not 180, across north
    assert_alike(ours, theirs)


def test_parameters_beside_another_kind_of_sensor():
    model, runs = Still(DATA), []
    estimating = da.Estimating(model, sensors={"bias": stats.norm(0, 3)})
    for kind in (Interpolate, Bilinear):

        class Biased(kind):
            def __call__(self, members, p):
                return super().__call__(members) + p.bias[:, None]

        biased = observed(Biased(model, PLACES, "salt"), 6.0)
        both = merge([biased, observed(kind(model, PLACES, "salt"), 2.0)])
        runs.append(da.assimilate(estimating, both, ETKF(), PRIOR, seed=0))
    assert runs[1].observation_flag[0].values.tolist() == 2 * FLAGS
    assert runs[1].analysis_mean[-1, -1].item() == pytest.approx(4.0, abs=0.3)
    assert_alike(*runs)


def analysed_lazily(operator, record):
    """The result, the record, and the chunks that were read to predict the observations."""
    read = []

    def noted(block, block_id=None):
        read.append(block_id)
        return block

    chunks = DATA.salt.chunk(x=1).data
    data = DATA.chunk(x=1)
    data["salt"] = DATA.salt.copy(data=chunks.map_blocks(noted, dtype=float, meta=chunks._meta))
    seen, step = observed(operator, 1.0)[:1], LETKF(localisation=3)
    keys = {"variables": ["salt", "heading"], "seed": 0}  # not the Dataset's order
    with dask.config.set(scheduler="synchronous"):
        result = da.analyse(data, seen, step, **keys)
        columns = {block[2] for block in read}
        da.analyse(data, seen, step, record=record, **keys)
        return result.compute(), xr.load_dataset(record), columns


def test_dask_data_is_read_only_around_the_sensors(tmp_path):
    ours, theirs = (
        analysed_lazily(kind(Still(DATA), PLACES, "salt"), tmp_path / "record.nc")
        for kind in (Interpolate, Bilinear)
    )
    assert ours[2] == theirs[2] == {1, 2, 3, 4, 5}
    assert theirs[1].observation_flag.values.ravel().tolist() == FLAGS
    assert abs(theirs[0].salt - DATA.salt).max() > 0.5
    xr.testing.assert_allclose(ours[0], theirs[0])
    assert_alike(ours[1], theirs[1])


def test_without_a_sparse_form_it_gets_whole_members_and_the_same_answer(tmp_path):
    class Whole(Bilinear):
        def sparse_form(self, size):
            return None

    ours, theirs = (
        analysed_lazily(kind(Still(DATA), PLACES, "salt"), tmp_path / "record.nc")
        for kind in (Interpolate, Whole)
    )
    assert theirs[2] == set(range(12))
    xr.testing.assert_allclose(ours[0], theirs[0])
    # The analysed members are not read again, so the residual is only estimated.
    assert_alike(ours[1].drop_vars("analysis_residual"), theirs[1])


CASE = """seed = 0
[prior]
file = "member_*.nc"
variables = ["heading", "salt"]
[observations]
file = "casts.csv"
value = "salt"
position = ["y", "x"]
operator = {{ name = "{}", field = "salt" }}
error = {{ name = "gaussian", variance = 0.2 }}
[filter]
name = "letkf"
localisation = 3
"""


def test_files(cli):
    for k in range(10):
        DATA.isel(member=k).to_netcdf(f"member_{k}.nc")
    pd.DataFrame(PLACES, columns=["y", "x"]).assign(salt=1.0).to_csv("casts.csv", index=False)
    for folder, name in (
        ("ours", "interpolate"),
        ("theirs", f"{Path(__file__).as_posix()}:Bilinear"),
    ):
        Path("case.toml").write_text(CASE.format(name))
        assert cli("analyse", "case.toml", "-o", folder)[::2] == (0, "")
    for name in os.listdir("ours"):
        ours, theirs = (xr.load_dataset(f"{folder}/{name}") for folder in ("ours", "theirs"))
        if name.startswith("member"):
            xr.testing.assert_allclose(ours, theirs)
        else:
            assert theirs.observation_flag.values.ravel().tolist() == FLAGS
            assert_alike(ours, theirs)


def test_a_subclass_that_changes_the_call_is_not_bypassed():
    class Contrast(Subset):
        def __call__(self, members):
            return super().__call__(members) - members[:, [50]]

    def contrast(members):
        return members[:, [30]] - members[:, [50]]

    results = [
        da.analyse(DATA[["salt"]], da.Observations([0], [1.0], operator, Gaussian(0.1)), ETKF())
        for operator in (Contrast([30]), contrast)
    ]
    xr.testing.assert_allclose(*results)


@pytest.mark.parametrize(
    ("hook", "answer", "message"),
    [
        ("sensor_flags", [True] * 5, "0 .usable., 7"),
        ("sensor_flags", [0, 7], "predicts 2 observation"),
        ("sparse_form", ([0.5], Subset([0])), "flat array of indices"),
        ("sparse_form", ([1000], Subset([0])), "reads beyond"),
    ],
)
def test_a_wrong_answer_from_a_hook_is_refused(hook, answer, message):
    wrong = type("Wrong", (Bilinear,), {hook: lambda self, *arguments: answer})
    seen = observed(wrong(Still(DATA), PLACES, "salt"), 1.0)[:1]
    with pytest.raises(da.DafilterError, match=message):
        da.analyse(DATA, seen, LETKF(localisation=3))
