"""A run that fails for want of disk is tried again, and is nobody's failure."""

import errno
import os
import subprocess
import tempfile

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dafilter as da
from dafilter._support import full_disk
from dafilter.calibration import ESMDA, EachMember, Program
from dafilter.filters import ETKF
from dafilter.models import ExternalModel
from dafilter.observations import Gaussian, Identity

NO_SPACE = "echo 'write error: No space left on device' >&2"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(full_disk, "WAITS", (0, 0))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def calibrated(simulator, **keys):
    likelihood = da.Likelihood(simulator, Gaussian(0.01), [0.5, 0.5])
    prior = {"x": stats.uniform(0, 1)}
    with da.calibrate(prior, likelihood, ESMDA(steps=1), members=6, seed=0, **keys) as result:
        return result.load()


def over_quota():
    raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))


def in_a_program():
    subprocess.run(["sh", "-c", f"{NO_SPACE}; exit 1"], check=True, capture_output=True)


def wrapped():
    try:
        over_quota()
    except OSError as error:
        raise RuntimeError("the solver stopped") from error


@pytest.mark.parametrize("fail", [over_quota, in_a_program, wrapped])
def test_a_disk_that_is_full_for_a_moment_changes_nothing(fail):
    calls = []

    def simulator(row):
        calls.append(row)
        if len(calls) in (3, 4):
            fail()
        return [row[0], row[0]]

    xr.testing.assert_equal(calibrated(EachMember(simulator)), calibrated(lambda x: x[:, [0, 0]]))


@pytest.mark.parametrize(
    "trouble",
    [
        f"{NO_SPACE}; exit 2",
        "echo 'Fortran runtime error: Disk quota exceeded'; exit 2",
        f"{NO_SPACE}; echo 0.5 > predictions.txt; exit 0",
        f"{NO_SPACE}; printf '0.5 0.' > predictions.txt; exit 0",
    ],
)
def test_a_disk_that_stays_full_stops_a_calibration_that_can_go_on(tmp_path, trouble):
    full = tmp_path / "full"
    full.touch()
    line = f"case {{x}} in 0.[6-9]*) if test -e {full}; then {trouble}; fi;; esac; "
    program = Program(["sh", "-c", line + "echo {x} {x} > predictions.txt"])
    with pytest.raises(da.StorageError, match=r"The disk is full.*the program said"):
        calibrated(program, out=tmp_path / "out.nc")
    assert not list(tmp_path.glob("dafilter-*"))
    full.unlink()
    xr.testing.assert_equal(calibrated(program, out=tmp_path / "out.nc"), calibrated(program))


def test_a_complaint_beside_a_whole_result_does_no_harm():
    program = Program(["sh", "-c", f"{NO_SPACE}; echo {{x}} {{x}} > predictions.txt"])
    assert calibrated(program).attrs["failed_runs"] == 0


def test_a_program_that_cannot_even_complain_is_not_blamed(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: over_quota())
    with pytest.raises(da.StorageError, match=r"quota exceeded: .*dafilter-run"):
        calibrated(Program(["false"]))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_member_is_not_replaced_for_a_full_disk(tmp_path, workers):
    def run(trouble):
        line = f"if test {{member}} = 1; then {trouble}; fi; cp {{input}} {{output}}"
        model = ExternalModel(["sh", "-c", line], size=1, workers=workers)
        seen = da.Observations([1.0], [0.0], Identity(), Gaussian(1.0))
        prior = np.arange(4.0)[:, None]
        return da.assimilate(model, seen, ETKF(), prior, time=0.0, replace_failed=True)

    once = run(f"if mkdir {tmp_path}/tried; then {NO_SPACE}; exit 1; fi")
    assert once.replaced.sum() == 0
    assert once.forecast_mean.item() == 1.5
    with pytest.raises(da.StorageError, match=r"Cycle 1.*The disk is full"):
        run(f"{NO_SPACE}; exit 1")
