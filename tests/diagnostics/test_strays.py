"""A few wild readings are named as such, and not as too little spread."""

import numpy as np
import pytest

import dafilter as da
from dafilter.diagnostics import verdicts
from dafilter.filters import ETKF, AnchoredKME
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, StudentT

ROWS = [60, 130, 200, 270]


def run_with(step, law, strays=0.0, jumps=0.0, noise=0.1):
    rng = np.random.default_rng(0)
    steps = rng.normal(0, noise**0.5, 300)
    steps[ROWS] += jumps * np.array([1, -1, 1, -1])
    values = steps.cumsum() + rng.standard_normal(300)
    values[ROWS] += strays * np.array([1, -1, 1.5, -1])
    seen = da.Observations(range(300), values, Identity(), law)
    prior = da.gaussian_ensemble([0.0], 1.0, 30, seed=0)
    return da.assimilate(LinearModel([[1.0]], noise=noise), seen, step, prior, seed=0)


@pytest.mark.parametrize("step", [AnchoredKME(), ETKF()], ids=["default", "etkf"])
@pytest.mark.parametrize("noise", [0.1, 3.0])
def test_they_are_counted_and_the_worst_is_dated(step, noise):
    (verdict,) = verdicts(run_with(step, Gaussian(1.0), strays=30, noise=noise))
    assert verdict.kind == "stray-readings"
    assert verdict.finding.startswith("4 reading(s)")
    assert "at time 200 " in verdict.finding


def test_the_remedy_leaves_no_verdict():
    assert not verdicts(run_with(AnchoredKME(), StudentT(1.0, 8), strays=30))


@pytest.mark.parametrize("noise", [0.1, 3.0])
def test_jumps_of_the_truth_are_no_strays(noise):
    run = run_with(ETKF(), Gaussian(1.0), jumps=30, noise=noise)
    assert [verdict.kind for verdict in verdicts(run)] == ["spread-too-small"]
