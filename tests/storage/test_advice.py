"""After a stop, doing what the message says repeats no finished run."""

import pytest
import xarray as xr
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA
from dafilter.observations import Gaussian


class Doubling:
    def __init__(self, stop_at=None):
        self.runs = 0
        self.stop_at = stop_at

    def __call__(self, x):
        if self.stop_at is not None and self.runs >= self.stop_at:
            raise KeyboardInterrupt
        self.runs += len(x)
        return 2 * x


def calibrated(simulator, **keys):
    seen = da.Likelihood(simulator, Gaussian(0.01), [1.0])
    prior = {"x": stats.uniform(0, 1)}
    with da.calibrate(prior, seen, ESMDA(steps=3), members=10, seed=0, **keys) as result:
        return result.load()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("resume", [False, True])
def test_the_advice_of_a_stopped_calibration_is_true(tmp_path, overwrite, resume):
    keys = {"out": tmp_path / "fit.nc", "overwrite": overwrite, "resume": resume}
    unbroken = Doubling()
    whole = calibrated(unbroken)
    stopped = Doubling(stop_at=15)
    with pytest.raises(KeyboardInterrupt) as caught:
        calibrated(stopped, **keys)
    (advice,) = caught.value.__notes__
    if "The same command goes on" not in advice:
        assert "resume=True" in advice
        keys["resume"] = True
    continued = Doubling()
    xr.testing.assert_equal(calibrated(continued, **keys), whole)
    assert stopped.runs + continued.runs == unbroken.runs
