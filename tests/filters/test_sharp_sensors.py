"""Kalman steps keep their precision, against the update in exact rational arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from exact import linear_problem, moments
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import EAKF, ETKF, KAKMED, LETKF, AnchoredKME, DEnKF, EnKF, IEnKF
from dafilter.observations import Gaussian, Linear

exactly = np.vectorize(Fraction, otypes=[object])
SQUARE_ROOT = [ETKF(), EAKF(), IEnKF(), LETKF(localisation=1), ETKF(localisation=1), AnchoredKME()]


def rational_kalman(members, H, variances, y):
    x = exactly(members)
    mean = x.sum(axis=0) / len(x)
    covariance, log_evidence = (x - mean).T @ (x - mean) / (len(x) - 1), 0.0
    for row, variance, value in zip(exactly(H), exactly(variances), exactly(y), strict=True):
        cross, innovation = covariance @ row, value - row @ mean
        total = row @ cross + variance
        log_evidence -= (math.log(2 * math.pi * total) + innovation**2 / total) / 2
        mean, covariance = (
            mean + cross * innovation / total,
            covariance - np.outer(cross, cross) / total,
        )
    return mean.astype(float), covariance.astype(float), log_evidence


def analysed(step, members, H, variances, y):
    prior = da.Ensemble(members, space=da.Space(np.zeros(members.shape[1])))
    likelihood = da.Likelihood(Linear(H, np.zeros(len(H))), Gaussian(variances), y)
    return da.update(prior, likelihood, step, seed=0)


@pytest.mark.parametrize("step", [*SQUARE_ROOT, DEnKF(), EnKF(centred=True)], ids=repr)
@pytest.mark.parametrize(
    "variances", [[1e-20, 1, 2], [1, 1e-12, 1e-20], [0.5, 1, 1e-24] + [1] * 27]
)
def test_a_near_perfect_sensor_beside_ordinary_ones(step, variances):
    members, H, _, y = linear_problem(25, 4, len(variances))
    mean, covariance, log_evidence = rational_kalman(members, H, variances, y)
    analysis = analysed(step, members, H, variances, y)
    assert_allclose(analysis.ensemble.mean, mean, atol=1e-4 if step.reruns_model else 1e-8)
    if step in SQUARE_ROOT:
        assert_allclose(moments(analysis.ensemble.members)[1], covariance, atol=1e-4)
    if not isinstance(step.localisation, float):
        assert analysis.log_evidence == pytest.approx(log_evidence, abs=1e-2)


@pytest.mark.parametrize("step", [*SQUARE_ROOT[:-1], EnKF(centred=True), KAKMED()], ids=repr)
@pytest.mark.parametrize("absurd", [[1e19, 0, 0.5], [3e15, -1e15, 1.0]])
@pytest.mark.parametrize("place", [0, 7])
def test_one_absurd_member(step, absurd, place):
    members, H, y = linear_problem(12, 3, 2)[0], np.eye(3)[[0, 2]], [0.3, -1.0]
    members[place] = absurd
    mean, covariance, log_evidence = rational_kalman(members, H, [1, 0.5], y)
    analysis = analysed(step, members, H, [1, 0.5], y)
    tolerance = 0.3 if isinstance(step, KAKMED) else 1e-4
    assert_allclose(analysis.ensemble.mean, mean, atol=tolerance)
    if step in SQUARE_ROOT:
        assert_allclose(moments(analysis.ensemble.members)[1], covariance, atol=1e-4)
        if step.localisation is None:
            assert analysis.log_evidence == pytest.approx(log_evidence, abs=1e-3)
