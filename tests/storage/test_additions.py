"""What a user has added to a result is never lost in silence."""

import shutil
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA
from dafilter.filters import ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity


def add_variable(path):
    xr.Dataset({"mine": ("k", [1.0, 2.0])}).to_netcdf(path, mode="a")


def add_group(path):
    xr.Dataset({"x": ("k", [1.0])}).to_netcdf(path, mode="a", group="mine")


def add_attribute(path):
    with netCDF4.Dataset(path, "a") as file:
        file.mine = "checked"


def annotate_variable(path):
    with netCDF4.Dataset(path, "a") as file:
        next(iter(file.variables.values())).mine = "checked"


def change_title(path):
    with netCDF4.Dataset(path, "a") as file:
        file.title = "my own"


def drop_inventory(path):
    with netCDF4.Dataset(path, "a") as file:
        file["resume"].delncattr("inventory")


def run(out, rows, **keys):
    seen = da.Observations(range(1, rows + 1), [1.0] * rows, Identity(), Gaussian(1.0))
    prior = [[0.0], [1.0], [2.0]]
    da.assimilate(LinearModel([[1.0]]), seen, ETKF(), prior, seed=0, out=out, **keys).close()


def calibrate(out, rows, **keys):
    seen = da.Likelihood(lambda x: 2 * x, Gaussian(0.01), [1.0])
    prior = {"x": stats.uniform(0, 1)}
    da.calibrate(prior, seen, ESMDA(steps=1), members=6, seed=0, out=out, **keys).close()


EDITS = [add_variable, add_group, add_attribute, annotate_variable, change_title]


@pytest.mark.parametrize("work", [run, calibrate])
@pytest.mark.parametrize(
    ("edit", "is_old"), [*((edit, False) for edit in EDITS), (add_variable, True)]
)
def test_a_resume_refuses_to_drop_an_edit_until_it_is_allowed(tmp_path, work, edit, is_old):
    out = tmp_path / "out.nc"
    work(out, 2)
    if is_old:
        drop_inventory(out)
    edit(out)
    edited = out.read_bytes()
    with pytest.raises(da.StorageError, match=r"edited .*(mine|title).*--overwrite"):
        work(out, 3, resume=True)
    assert out.read_bytes() == edited
    with pytest.warns(da.DafilterWarning, match="edits are dropped"):
        work(out, 3, resume=True, overwrite=True)
    work(out, 4, resume=True)


def change_values(path):
    with netCDF4.Dataset(path, "a") as file:
        file["innovation"][0] = 99.0


def test_an_edited_record_is_not_overwritten(cli):
    assert cli("new", "sea", "--kind", "analyse")[0] == 0
    analyse = "analyse", "sea/case.toml", "--filter", "etkf", "--overwrite", "-o"
    assert cli(*analyse, "first")[0] == 0
    for edit in [*EDITS, change_values]:
        folder = shutil.copytree("first", Path(edit.__name__))
        edit(folder / "analysis.nc")
        edited = (folder / "analysis.nc").read_bytes()
        code, _, errors = cli(*analyse, folder)
        assert code != 0
        assert "analysis.nc is not as dafilter wrote it" in errors
        assert (folder / "analysis.nc").read_bytes() == edited
    drop_inventory("first/analysis.nc")
    shutil.copytree("first", "old")
    add_variable("old/analysis.nc")
    assert "(the variable mine)" in cli(*analyse, "old")[2]
    assert cli(*analyse, "first")[0] == 0
