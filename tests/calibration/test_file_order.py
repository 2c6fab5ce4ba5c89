"""A program's numbers meet the data in the file's order."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter.calibration import ESMDA, Program
from dafilter.observations import Gaussian, read_observations

# Each value is also the factor by which the program multiplies its parameter.
LONG = {"sensor": "well", "value": "head"}
FILES = {
    "newest first": ("time,a,b\n3,1,2\n2,3,4\n1,5,6", {}, "1 2 3 4 5 6"),
    "with a blank": ("time,a,b\n2,1,\n1,3,4", {}, "1 0 3 4"),
    "with a time twice": ("time,a\n2,7\n1,3\n2,5", {"duplicates": "all"}, "7 3 5"),
    "long, with a row lacking": ("time,well,head\n1,b,1\n1,a,2\n2,a,3", LONG, "1 2 3"),
    "long, and filled by the program": ("time,well,head\n1,a,1\n2,a,3\n2,b,4", LONG, "1 0 3 4"),
    "long, well by well": ("time,well,head\n1,a,1\n2,a,2\n1,b,3\n2,b,4", LONG, "1 2 3 4"),
}


def assert_pairs(tmp_path, text, operator, **keys):
    (tmp_path / "data.csv").write_text(text + "\n")
    seen = read_observations(tmp_path / "data.csv", operator, Gaussian(1.0), **keys)
    fit = da.calibrate({"k": stats.norm(1, 1)}, seen, ESMDA(steps=1), members=2, runs=4, seed=0)
    fit = fit.isel(obs=fit.observation.notnull().values)
    assert np.allclose(fit.run_predictions, fit.run_parameters.values * fit.observation.values)


@pytest.mark.parametrize("name", FILES)
def test_each_number_meets_its_own_value(tmp_path, name):
    text, keys, factors = FILES[name]
    (tmp_path / "model.awk").write_text(
        f'{{ n = split("{factors}", f)\n'
        'for (i = 1; i <= n; i++) printf "%.17g ", $1 * f[i] > "predictions.txt" }'
    )
    program = Program(["awk", "-f", "model.awk", "{input}"], folder=tmp_path)
    told = pytest.warns(da.DafilterWarning, match="in the file's order")
    with told if "well by well" in name else nullcontext():
        assert_pairs(tmp_path, text, program, **keys)


def test_a_function_keeps_the_order_of_time_and_says_so(tmp_path):
    with pytest.warns(da.DafilterWarning, match="not in order of time"):
        assert_pairs(tmp_path, "time,a\n2,7\n1,3", lambda x: x * [3, 7])
