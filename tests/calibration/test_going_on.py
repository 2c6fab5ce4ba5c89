"""A calibration goes on only from runs of the same problem, or says that it has not."""

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter import diagnostics
from dafilter.calibration import ESMDA, Program
from dafilter.observations import Gaussian, StudentT

TIMES = np.array([1.0, 2.0, 3.0])
ON_A_LINE = [2.0, 4.0, 6.0]


def line(x):
    return x[:, :1] * TIMES


def data(error=None, **keys):
    return da.Observations(TIMES, ON_A_LINE, line, error or Gaussian(0.1), **keys)


def histogram(*counts):
    return {"k": stats.rv_histogram((list(counts), [0.0, 2, 4]))()}


UNIFORM = {"k": stats.uniform(0, 4)}
HEAVY = StudentT(0.3, 4)
CHANGES = {
    "own errors": [(UNIFORM, data(variances=[v, 1, 1])) for v in (1, 2)],
    "own errors of another law": [(UNIFORM, data(HEAVY, variances=[v, 1, 1])) for v in (1, 2)],
    "withheld data": [(UNIFORM, data(withhold=np.arange(3) == k)) for k in (0, 1)],
    "a detection limit": [(UNIFORM, data(censored=[side, 0, 0])) for side in (-1, 1)],
    "a histogram": [(histogram(1, k), data()) for k in (1, 3)],
    "a law of a parameter": [
        (UNIFORM, data(lambda p, power=power: Gaussian((0.1 + p.k) ** power))) for power in (1, 2)
    ],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_prior_or_error_is_refused(tmp_path, change):
    first, second = CHANGES[change]
    keys = {"members": 10, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
    da.calibrate(*first, ESMDA(steps=1), **keys).close()
    with pytest.raises(da.InputError, match="Cannot continue"):
        da.calibrate(*second, ESMDA(steps=1), **keys)
    da.calibrate(*first, ESMDA(steps=1), **keys).close()


@pytest.mark.parametrize("edited", ["model.sh", "deck.txt", "table.txt"])
def test_an_edit_to_a_program_is_refused_if_it_changes_the_old_runs(tmp_path, edited):
    def calibrated():
        files = {"templates": ["deck.txt"], "files": ["table.txt"], "folder": tmp_path}
        likelihood = da.Likelihood(Program(["sh", "model.sh"], **files), Gaussian(0.1), [2.0] * 3)
        keys = {"members": 4, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
        da.calibrate(UNIFORM, likelihood, ESMDA(steps=1), **keys).close()

    script = "echo 1 | cat - deck.txt table.txt > predictions.txt"
    texts = {"model.sh": script, "deck.txt": "{k:.3f}1 ", "table.txt": "1"}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    calibrated()
    (tmp_path / edited).write_text(texts[edited] + "\n")
    with pytest.warns(da.DafilterWarning, match=f"The file {edited} has changed.*as before"):
        calibrated()
    (tmp_path / edited).write_text(texts[edited].replace("1", "1e1"))
    with pytest.raises(da.InputError, match=f"The file {edited} has changed.*other predictions"):
        calibrated()


def test_a_change_to_a_noisy_simulator_stays_on_record(tmp_path):
    def verdicts_with(gain):
        def noisy(x):
            return gain * line(x) + np.random.default_rng(x[0].view(np.uint32)).normal(
                size=(len(x), 3)
            )

        keys = {"members": 10, "seed": 0, "out": tmp_path / "fit.nc", "resume": True}
        likelihood = da.Likelihood(noisy, Gaussian(1.0), ON_A_LINE)
        with da.calibrate(UNIFORM, likelihood, ESMDA(steps=1), **keys) as result:
            return [verdict.kind for verdict in diagnostics.verdicts(result)]

    assert "simulator-changed" not in verdicts_with(1)
    with pytest.warns(da.DafilterWarning, match=r"gain was 1\.0 and is now 2\.0"):
        verdicts_with(2)
    assert "simulator-changed" in verdicts_with(2)
