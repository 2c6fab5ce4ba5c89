"""The report's verdicts on single components."""

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter.diagnostics import verdicts
from dafilter.filters import ETKF, AnchoredKME, EnKF, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, Subset


def walk(cycles, seed=0, operator=None):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=cycles).cumsum() + rng.normal(size=cycles)
    return da.Observations(range(cycles), values, operator or Subset([0]), Gaussian(1.0))


def found(model, seen, step, members=40, mean=0.0):
    prior = da.gaussian_ensemble(
        np.full(getattr(model, "model", model).size, mean), 1.0, members, seed=0
    )
    run = da.assimilate(model, seen, step, prior, seed=0, ensembles=0)
    return {verdict.kind: verdict.finding for verdict in verdicts(run)}


@pytest.mark.parametrize(
    ("growth", "noise", "step", "cycles", "kind"),
    [
        (1.0, 0.0, ETKF(inflation=1.02), 400, "spread-ran-away"),
        (1.05, 0.0, AnchoredKME(), 400, "spread-ran-away"),
        (1.0, 0.0, EnKF(), 1000, "spread-collapsed"),
        (1.0, 0.0, ParticleFilter(jitter=0), 400, "spread-collapsed"),
        (1.0, 0.0, AnchoredKME(), 1000, None),
        (1.0, 1.0, AnchoredKME(), 1000, None),  # it does wander
        (0.9, 0.0, ETKF(), 400, None),  # it does die away
        (0.9, 1.0, ETKF(inflation=1.02), 400, None),
    ],
)
def test_an_unobserved_component(growth, noise, step, cycles, kind):
    said = found(LinearModel(np.diag([1, growth]), noise=[1.0, noise]), walk(cycles), step)
    assert list(said) == ([kind] if kind else [])
    assert not kind or "component 1 has" in said[kind]


@pytest.mark.parametrize("variance", [1.0, 1e-20])
def test_a_constant_that_is_well_measured_has_not_collapsed(variance):
    values = 0.3 + variance**0.5 * np.random.default_rng(0).normal(size=1000)
    seen = da.Observations(range(1000), values, Identity(), Gaussian(variance))
    assert found(LinearModel([[1.0]]), seen, ETKF()) == {}


@pytest.mark.parametrize(
    ("step", "kind"),
    [(ETKF(inflation=1.03), "piled-on-bound"), (AnchoredKME(), "parameter-not-learned")],
)
def test_a_parameter_that_nothing_informs(step, kind):
    model = LinearModel([[1.0]], noise=1.0)
    model.parameters = {"melt": 3.0}
    said = found(da.Estimating(model, {"melt": stats.uniform(1, 5)}), walk(400), step)
    assert list(said) == [kind]
    assert "melt" in said[kind]


@pytest.mark.parametrize(("level", "is_piled"), [(-0.3, True), (5.0, False)])
def test_a_state_that_the_data_push_past_its_bound(level, is_piled):
    model = LinearModel([[1.0]], noise=0.05)
    model.bounds = (0, None)
    values = level + np.random.default_rng(0).normal(size=200)
    seen = da.Observations(range(200), values, Identity(), Gaussian(1.0))
    assert ("piled-on-bound" in found(model, seen, ETKF(), mean=2.0)) == is_piled


def test_with_a_truth_one_overconfident_component_among_many_is_named():
    run = da.run_case("lorenz96", {"twin.cycles": 600, "filter.inflation": 1.025})
    run.analysis_spread.values[:, 7] /= 100
    assert ["component 7" in verdict.finding for verdict in verdicts(run)] == [True]
