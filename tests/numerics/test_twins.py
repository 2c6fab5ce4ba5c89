"""Each compiled kernel against its plain twin in tests/helpers/twins.py."""

import numpy as np
import pytest
import scipy.special
import twins
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._analysis import anamorphosis, runaway
from dafilter._geometry.distances import Geometry
from dafilter._likelihoods import gaussian_approximation
from dafilter._localisation import local_kalman, neighbours
from dafilter._localisation.domains import Neighbours, one_batch
from dafilter._numerics import anomalies, kalman, linalg, mixing, weights
from dafilter._numerics.tridiagonal import pole_table
from dafilter._tuning import correlations, inflation

# Members and sensors: few sensors, about as many, many, and members that do not fill the lanes.
SHAPES = [(40, 2), (9, 8), (6, 30), (21, 13)]


def assert_close(actual, expected, tolerance=1e-12):
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def problem(rng, n, p, d=11):
    """Members, and residuals that correlate with them."""
    members = rng.normal(3, 1, (n, d))
    z = twins.anomalies(members) @ rng.normal(0, 0.3, (d, p)) + rng.normal(0.5, 0.4, (n, p))
    return members, z


def local_domains(rng, p):
    """Three domains of 11 components in all, and each component's tapers. The last has no sensor."""
    by_domain = rng.uniform(0.1, 1, (3, p))
    by_domain[1, 1::2] = 0
    by_domain[2] = 0
    rows, sensors = np.nonzero(by_domain)
    near = Neighbours(np.searchsorted(rows, np.arange(4)), sensors.copy(), by_domain[rows, sensors])
    starts = np.array([0, 9, 10, 11])  # more than one strip of lanes in the first
    components = rng.permutation(11)
    tapers = np.empty((11, p))
    tapers[components] = by_domain.repeat(np.diff(starts), axis=0)
    return one_batch(starts, components, near), tapers


def test_weights_and_moments(rng):
    log_weights = rng.normal(-900, 2, 13)
    members = rng.normal(size=(13, 4))
    shares, log_total = weights.normalised(log_weights)
    assert_close(shares, twins.normalised(log_weights)[0])
    assert_close(log_total, twins.normalised(log_weights)[1])
    assert_close(weights.effective_size(shares), twins.effective_size(shares))
    assert_close(weights.moments(members, shares), twins.moments(members, shares))


def test_inflation_and_the_ensemble_transform(rng):
    members = rng.normal(size=(7, 150))
    transform = rng.dirichlet(np.ones(7), 7)
    factors = rng.uniform(0.5, 2, 150)
    expected = twins.inflated(members, transform[0], factors)
    assert_close(anomalies.inflated(members, transform[0], factors), expected)
    assert_close(mixing.mixed(members, transform), twins.mixed(members, transform))


@pytest.mark.parametrize("d", [3, 8, 20])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_rejuvenation(rng, d, share):
    members = rng.normal(size=(9, d))
    draws = np.random.default_rng(1).standard_normal((min(d, 8), 9))
    actual = anomalies.rejuvenated(members, share, np.random.default_rng(1))
    assert_close(actual, twins.rejuvenated(members, draws, share))


def test_gram_schmidt_and_the_look_for_invariants(rng):
    members = rng.normal(size=(9, 4))
    rows = members.T.copy()
    expected_rows, expected_triangle = twins.gram_schmidt(rows)
    assert_close(linalg.orthonormalise(rows), expected_triangle)
    assert_close(rows, expected_rows)
    assert not anomalies._may_be_singular(members)
    members[:, 3] = 5 - members[:, :3].sum(axis=1)
    assert anomalies._may_be_singular(members)


@pytest.mark.parametrize("n", [5, 50])
def test_products_factors_and_solves(rng, n):
    a, b = rng.normal(size=(2, n, 2 * n))
    assert_close(linalg.row_products(a, b), a @ b.T)
    assert_close(linalg.column_products(a, b), a.T @ b)
    assert_close(linalg.product(a, b.T.copy()), a @ b.T)
    factor = np.zeros((n, n))
    linalg.lower_gram_into(factor, a)
    assert linalg.cholesky(factor)
    assert_close(factor, np.linalg.cholesky(a @ a.T))
    vector = b[:, 0].copy()
    linalg.cholesky_solve(factor, vector)
    assert_close(vector, np.linalg.solve(a @ a.T, b[:, 0]))
    expected = np.linalg.solve(factor, b)
    linalg.triangular_solve(factor, b)
    assert_close(b, expected)
    values, left = linalg.left_singular(a)
    assert_close(left * values**2 @ left.T, a @ a.T)


@pytest.mark.parametrize(("n", "p"), SHAPES)
@pytest.mark.parametrize("power", [1.0, 0.3])
def test_the_square_root_update_and_its_evidence(rng, n, p, power):
    members, z = problem(rng, n, p)
    tempered = np.sqrt(power) * twins.widened(z, 1.7)
    for spectrum in kalman.spectrum_of(z), kalman._sharp_spectrum(z):
        wider = kalman.widened(spectrum, 1.7)
        actual = kalman.square_root_update(members, wider, power)
        assert_close(actual, twins.square_root_update(members, tempered))
        assert_close(kalman.log_evidence_of(wider, power), twins.log_evidence(tempered))


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_the_perturbed_update_and_the_evidences(rng, n, p):
    members, z = problem(rng, n, p)
    perturbations = rng.normal(size=z.shape)
    actual, log_evidence = kalman.perturbed_update(members, z, perturbations)
    assert_close(actual, twins.perturbed_update(members, z, perturbations))
    assert_close(log_evidence, twins.log_evidence(z))
    assert_close(kalman.gaussian_log_evidence(z), twins.log_evidence(z))
    assert_close(kalman.marginal_log_evidence(z), twins.marginal_log_evidence(z))


@pytest.mark.parametrize(("n", "p"), SHAPES[1:])
def test_the_whole_state_as_one_domain(rng, n, p):
    members, z = problem(rng, n, p)
    actual, log_evidence = local_kalman.small_root_update(members, z, pole_table())
    assert_close(actual, twins.square_root_update(members, z))
    assert_close(log_evidence, twins.log_evidence(z))


@pytest.mark.parametrize(("n", "p"), SHAPES)
@pytest.mark.parametrize("form", ["square root", "half gain", "perturbed"])
def test_the_local_kalman_update(rng, n, p, form):
    members, z = problem(rng, n, p)
    batches, tapers = local_domains(rng, p)
    noise = rng.normal(size=(p, n))
    gain, twin = {
        "square root": (0.0, lambda x, z, _: twins.square_root_update(x, z)),
        "half gain": (0.5, lambda x, z, _: twins.partial_gain_update(x, z, 0.5)),
        "perturbed": (1.0, lambda x, z, sensors: twins.perturbed_update(x, z, noise[sensors].T)),
    }[form]
    expected = twins.local_update(members, z, tapers, twin)
    if form != "perturbed":
        noise = local_kalman.NOTHING
    local_kalman.update_block(members, z, local_kalman.by_sensor(z), batches[0], gain, noise)
    assert_close(members, expected)


@pytest.mark.parametrize("n", [9, 21])
def test_a_reduced_domain_moves_as_if_it_had_been_inflated(rng, n):
    p, factor = 13, 1.6
    members, z = problem(rng, n, p)
    batches, tapers = local_domains(rng, p)
    domains = batches[0]
    scales = np.where(tapers.any(axis=1), rng.uniform(1, 2, 11), 1.0)
    wider = twins.inflated(members, np.full(n, 1 / n), scales)
    expected = twins.local_update(
        wider, twins.widened(z, factor), tapers, lambda x, z, _: twins.square_root_update(x, z)
    )
    workspace = local_kalman.workspace_for(n, domains.near, 0, 2)
    for k in range(2):
        size = local_kalman.reduced(local_kalman.by_sensor(z), domains.near, k, n, workspace)
        local_kalman.move(
            members, domains, k, workspace, size, factor, pole_table(), 1.0, scales, z[:0]
        )
    assert_close(members, expected)


@pytest.mark.parametrize("shape", ["plane", "torus", "sphere"])
@pytest.mark.parametrize("by_sensor", [False, True])
@pytest.mark.parametrize("pairs_in_a_batch", [10**6, 500])
def test_the_neighbour_search(rng, monkeypatch, shape, by_sensor, pairs_in_a_batch):
    monkeypatch.setattr(neighbours, "PAIRS_IN_A_BATCH", pairs_in_a_batch)
    places = rng.uniform(0, 80, (150, 3))
    sensors = rng.uniform(0, 80, (60, 3))
    places[5] = sensors[7] = sensors[9, 2] = np.nan
    fields = rng.integers(-2, 2, 150)  # −2 is masked
    chosen = rng.integers(0, 2, 60)
    settings = {"plane": {}, "torus": {"period": [80, 80, 0]}, "sphere": {"radius": 50.0}}[shape]
    geometry = Geometry(da.Space(places, vertical=2, **settings))
    tapers = [neighbours.Taper(9.0, 30.0, True, None), neighbours.Taper(14.0, 20.0, False, (1,))]

    if shape == "sphere":
        across = twins.great_circle_distances(places[:, :2], sensors[:, :2], 50.0)
    else:
        period = 80 if shape == "torus" else None
        across = twins.plane_distances(places[:, :2], sensors[:, :2], period)
    up = places[:, [2]] - sensors[:, 2]
    first = twins.tapers(across / 9, up / 30, True) * (fields != -2)[:, None]
    second = twins.tapers(across / 14, up / 20, False) * (fields == 1)[:, None]
    expected = np.where(chosen == 0, first, second)
    if by_sensor:
        expected = expected.T

    search = neighbours.Search(geometry, places, fields, sensors, tapers, chosen, by_sensor)
    actual = np.zeros(expected.shape)
    for batch, first_row in enumerate(search.edges[:-1]):
        near = search.near(batch)
        rows = first_row + np.arange(len(near.starts) - 1).repeat(np.diff(near.starts))
        actual[rows, near.targets] = near.weights
    assert_close(actual, expected)


def test_proportional_columns(rng):
    before = rng.normal(size=(30, 4))
    before[:, 3] = 5.0
    after = 7 - 2 * before
    after[:, 1] += 1e-4 * rng.normal(size=30)
    assert_array_equal(correlations.are_proportional(before, after), [True, False, True, False])


@pytest.mark.parametrize("bent", range(3))
def test_nonlinearity_of_the_model_the_noise_or_the_operator(rng, bent):
    sizes = 0.01 + 0.2 * np.eye(3)[bent]
    origin = rng.normal(size=(30, 3))
    noise_free = origin + sizes[0] * origin**2
    members = noise_free + sizes[1] * rng.normal(size=(30, 3))
    z = members[:, :2] + sizes[2] * members[:, 1:] ** 2
    arguments = origin, noise_free, members, z.copy()
    assert_close(correlations._nonlinearity(*arguments), twins.nonlinearity(*arguments))


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_the_standard_score_of_the_spread(rng, n, p):
    z = problem(rng, n, p)[1]
    score, information = twins.spread_score(z)
    assert_close(inflation.standard_score(kalman.spectrum_of(z)), score / np.sqrt(information))


def test_the_gaussian_approximation(rng):
    predicted = np.column_stack([rng.normal(size=40), rng.lognormal(size=40), 9 - rng.random(40)])
    scores, *others = gaussian_approximation._standard_scores(predicted)
    nodes = np.sort(rng.uniform(-7, 7, (70, 3)), axis=0)
    terms = 2.5 * np.log1p((nodes - [0.5, -1.5, 6.0]) ** 2 / 4)  # Student's t; the last widens
    residuals, constant = gaussian_approximation._equivalent(scores, nodes, terms)
    expected_constant = 0.0
    for k in range(3):
        expected_scores, *expected_others = twins.standard_scores(predicted[:, k])
        assert_close(scores[:, k], expected_scores)
        assert_close(np.array(others)[:, k], expected_others)
        expected, share = twins.equivalent_residuals(expected_scores, nodes[:, k], terms[:, k])
        assert_close(residuals[:, k], expected)
        expected_constant += share
    assert_close(constant, expected_constant)


def test_the_anamorphosis_back_to_values(rng):
    normal = np.sort(rng.normal(size=15))
    values = np.array([normal, normal.clip(0), normal.clip(max=0), normal.clip(-0.5, 0.3)])
    knots = scipy.special.ndtri((np.arange(15) + 0.5) / 15)
    scores = rng.uniform(-3, 3, (400, 4))
    expected = [twins.quantiles(scores[:, k], knots, values[k]) for k in range(4)]
    assert_close(anamorphosis._quantiles(scores, knots, values).T, expected)


def test_the_look_for_an_outlier(rng):
    tables = rng.normal(size=(20, 6, 3))
    tables[np.arange(20), np.arange(20) % 6, 1] = np.geomspace(1e2, 1e12, 20)
    expected = [twins.may_have_an_outlier(table, 1e7) for table in tables]
    assert 0 < sum(expected) < 20
    assert_array_equal([runaway.may_have_runaway(table[None]) for table in tables], expected)


class Pendulum(da.ODEModel):
    size = 2

    @staticmethod
    def tendency(x, t, p):
        return x[1], np.cos(t) - np.sin(x[0])


def test_runge_kutta(rng):
    members = rng.normal(size=(5, 2))
    expected = twins.runge_kutta(
        lambda x, t: np.array(Pendulum.tendency(x, t, None)), members.T, 0.5, 0.25, 8
    )
    assert_close(Pendulum(dt=0.25).propagate(members, 0.5, 2.5), expected.T)
