"""The filters' compiled kernels, each against a naive statement of its method in NumPy.

Throughout, z are the whitened residuals (N, p), and `tapers` has a row (p,) for each component. The
references for the EnKF-N and the global MPF are in test_rivals.py and test_mpf.py.
"""

import itertools

import numpy as np
import pytest
import twins
from kmed_numpy import kalman_bucy, kmed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter._geometry.distances import Pairs
from dafilter._localisation import domains
from dafilter._tuning import learned_localisation
from dafilter.filters import EAKF, IEnKF, _enoi, _mpf_domains, _rhf
from dafilter.kme._flow import domains as flow_domains
from dafilter.kme._flow.options import scheme_for
from dafilter.kme._kernels import RBF
from dafilter.observations import Gaussian, Subset

SIZE = 12  # components on a line, one unit apart
OBSERVED = np.array(
    [4, 0, 5, 2, 4, 1]
)  # out of order, one of them twice, and none near the far end


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def correlated_members(rng, n, d=SIZE):
    return 1 + 0.5 * rng.normal(size=(n, d)) + 0.5 * rng.normal(size=(n, 1))


def tapers_on_the_line(points, half_width):
    if half_width is None:
        return np.ones((len(points), len(OBSERVED)))
    return twins.gaspari_cohn(abs(points[:, None] - OBSERVED) / half_width)


def as_neighbours(tapers):
    rows, columns = np.nonzero(tapers)
    starts = np.searchsorted(rows, np.arange(len(tapers) + 1))
    return domains.Neighbours(starts, columns.copy(), tapers[rows, columns])


# Three local domains of six components, under five observations. Nothing reaches the second.
COLUMNS = [[4, 0, 2], [1], [5, 3]]
TAPERS = np.array([[1.0, 0.3, 0.8, 0.1, 0.6], [0, 0, 0, 0, 0], [0, 0.9, 0, 0.4, 0]])
DOMAINS = domains.LocalDomains(
    np.array([0, 3, 4, 6]), np.concatenate(COLUMNS), as_neighbours(TAPERS)
)


def tapered(z, taper):
    return (z * np.sqrt(taper))[:, taper > 0]


def in_each_domain(members, z, update):
    """`update(joint, p)` moves a domain's components, which are followed by its p residuals."""
    result = members.copy()
    for columns, taper in zip(COLUMNS, TAPERS, strict=True):
        if taper.any():
            joint = np.hstack([members[:, columns], tapered(z, taper)])
            result[:, columns] = update(joint, np.count_nonzero(taper))[:, : len(columns)]
    return result


# --- Local domains, and learning their size ---


@pytest.mark.parametrize("domain", range(3))
def test_what_a_domain_sees(rng, domain):
    members = rng.normal(size=(7, 6))
    z = rng.normal(size=(7, 5))
    expected = tapered(z, TAPERS[domain])
    assert_close(domains.local_residuals(z, DOMAINS.near, domain), expected)
    joint = domains.joint_members(members, z, DOMAINS, domain)
    assert_close(joint, np.hstack([members[:, COLUMNS[domain]], expected]))
    assert_close(domains.local_misfits(z**2, DOMAINS.near, domain), z**2 @ TAPERS[domain])


def test_the_running_mean_of_squared_correlations(rng):
    first, second = np.triu_indices(5, 1)
    pairs = Pairs(
        np.arange(5), first.copy(), second.copy(), second - first - 1, np.arange(1.0, 5.0)
    )
    table = np.zeros((2, 4))
    expected = np.zeros(3)
    for count in [1, 2, 3, 3, 3]:  # of cycles, which stops at the memory
        members = 1e3 + correlated_members(rng, 9, 5)
        members[:, 4] = 0.1  # its pairs do not count, which leaves the last class without any
        learned_localisation._add_squares(table, members, pairs, 3.0)
        squares = np.corrcoef(members[:, :4].T) ** 2
        by_distance = np.array([np.diagonal(squares, distance).mean() for distance in (1, 2, 3)])
        expected += (by_distance - expected) / count
        assert_close(table, [[*expected, 0], [count, count, count, 0]])


# --- Serial filters ---


def serial_update(members, predicted, tapers, scalar_update):
    """Anderson (2003): update one prediction, and regress its increments onto all else.

    `tapers` has rows for the components and then for the predictions. `scalar_update(k, h)` gives the
    posterior members of prediction k, and its log evidence.
    """
    size = members.shape[1]
    joint = np.hstack([members, predicted])
    log_evidence = 0.0
    for k in range(predicted.shape[1]):
        h = joint[:, size + k]
        posterior, log_density = scalar_update(k, h)
        slopes = np.cov(h, joint.T)[0, 1:] / h.var(ddof=1)
        joint = joint + np.outer(posterior - h, tapers[:, k] * slopes)
        log_evidence += log_density
    return joint[:, :size], log_evidence


@pytest.mark.parametrize("half_width", [None, 1.6])
@pytest.mark.parametrize("n", [4, 21])
def test_the_serial_eakf(rng, n, half_width):
    members = correlated_members(rng, n)
    y = rng.normal(1, 1, len(OBSERVED))
    errors = rng.uniform(0.1, 1, len(OBSERVED))

    def shift_and_contract(k, h):
        prior_variance = h.var(ddof=1)
        variance = 1 / (1 / prior_variance + 1 / errors[k])
        mean = variance * (h.mean() / prior_variance + y[k] / errors[k])
        log_density = stats.norm.logpdf(y[k], h.mean(), np.sqrt(prior_variance + errors[k]))
        return mean + np.sqrt(variance / prior_variance) * (h - h.mean()), log_density

    tapers = tapers_on_the_line(np.append(np.arange(SIZE), OBSERVED), half_width)
    expected, log_evidence = serial_update(
        members, members[:, OBSERVED], tapers, shift_and_contract
    )
    prior = da.Ensemble(members, space=da.Space(np.arange(SIZE)))
    likelihood = da.Likelihood(Subset(OBSERVED), Gaussian(errors), y)
    analysis = da.update(prior, likelihood, EAKF(localisation=half_width))
    assert_close(analysis.ensemble.members, expected)
    assert_close(analysis.log_evidence, log_evidence)


def rank_histogram_update(h, nodes, terms, lower, upper):
    """Anderson (2010, 2022), by the trapezoidal rule between the members and the nodes."""
    n = len(h)
    x = np.sort(h.clip(lower, upper))
    spread = h.std(ddof=1)
    inwards = spread * stats.norm.isf(1 / (n + 1))  # so that a whole tail has the mass of one bin
    start = max(lower, min(nodes[0], x[0] - 5 * spread))
    end = min(upper, max(nodes[-1], x[-1] + 5 * spread))
    edges = [start]
    masses = []
    for i, (left, right) in enumerate(itertools.pairwise([start, *x, end])):
        cuts = np.array([left, *nodes[(left < nodes) & (nodes < right)], right])
        if left == right:
            shares = np.ones(1)
        elif i == 0:
            shares = np.diff(stats.norm.cdf(cuts, x[0] + inwards, spread))
        elif i == n:
            shares = np.diff(stats.norm.cdf(cuts, x[-1] - inwards, spread))
        else:
            shares = np.diff(cuts)
        edges.extend(cuts[1:])
        masses.extend(shares / shares.sum() / (n + 1))
    likelihood = np.exp(-np.interp(edges, nodes, terms))
    cumulative = np.append(0, np.cumsum(masses * (likelihood[:-1] + likelihood[1:]) / 2))
    quantiles = np.interp(np.arange(1, n + 1) / (n + 1), cumulative / cumulative[-1], edges)
    return quantiles[h.argsort().argsort()], np.log(cumulative[-1])


@pytest.mark.parametrize("half_width", [None, 1.6])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.6, 1.9)])  # some members lie beyond
@pytest.mark.parametrize("n", [5, 23])
def test_the_rank_histogram_filter(rng, n, bounds, half_width):
    observed = [
        0,
        1,
        2,
        3,
        5,
    ]  # a second reading would meet ties on the bounds, whose order is open
    p = len(observed)
    members = correlated_members(rng, n)
    predicted = members[:, OBSERVED[observed]]
    nodes = np.sort(rng.uniform(-2, 4, (p, 40)))
    terms = -stats.t.logpdf(nodes, 3, rng.normal(1, 0.5, (p, 1)), 0.4)
    tapers = tapers_on_the_line(np.append(np.arange(SIZE), OBSERVED[observed]), half_width)
    tapers = tapers[:, observed]
    expected, log_evidence = serial_update(
        members,
        predicted,
        tapers,
        lambda k, h: rank_histogram_update(h, nodes[k], terms[k], *bounds),
    )
    rows = np.hstack([members, predicted]).T.copy()
    limits = np.tile(bounds, (p, 1)).T.copy()
    near = domains.everywhere() if half_width is None else as_neighbours(tapers.T)
    assert_close(_rhf._assimilate_serially(rows, nodes, terms, limits, near, 0, p), log_evidence)
    assert_close(rows[:SIZE].T, expected)


@pytest.mark.parametrize("n", [1, 2, 4, 5, 11, 300])
def test_shells_sort(rng, n):
    values = rng.normal(size=n)
    assert_array_equal(_rhf._order(values), np.argsort(values))


# --- Iterative and static Kalman updates ---


def gauss_newton(controls, residuals_of, tapers, iterations):
    """The transform form of Sakov and others (2012), with a w and a T for each column."""
    n, d = controls.shape
    shifts = np.zeros((d, n))
    transforms = np.tile(np.eye(n), (d, 1, 1))
    iterate = controls.copy()
    for _ in range(iterations):
        residuals = residuals_of(iterate)
        for k in range(d):
            z = residuals * np.sqrt(tapers[k])
            s = np.linalg.solve(transforms[k], twins.anomalies(z)) / np.sqrt(n - 1)
            hessian = np.eye(n) + s @ s.T
            shifts[k] -= np.linalg.solve(hessian, shifts[k] + s @ z.mean(axis=0))
            transforms[k] = twins.matrix_power(hessian, -0.5)
            weights = shifts[k] / np.sqrt(n - 1) + transforms[k]
            iterate[:, k] = controls[:, k].mean() + weights @ twins.anomalies(controls)[:, k]
    return iterate


@pytest.mark.parametrize("half_width", [None, 1.6])
@pytest.mark.parametrize("n", [4, 15])
def test_the_iterative_filter(rng, n, half_width):
    def model(x):
        return x + 0.3 * np.sin(x) * np.roll(x, 1, axis=1)

    def forecast(controls):
        return model(controls[:, :SIZE]) + controls[:, SIZE:]

    origin = correlated_members(rng, n)
    controls = np.hstack([origin, rng.normal(0, 0.1, origin.shape)])
    y = rng.normal(2, 0.5, len(OBSERVED))
    tapers = tapers_on_the_line(np.tile(np.arange(SIZE), 2), half_width)
    expected = gauss_newton(controls, lambda c: (forecast(c)[:, OBSERVED] - y) / 0.5, tapers, 4)
    space = da.Space(np.arange(SIZE))
    prior = da.Ensemble(forecast(controls), space=space, origin=origin, rerun=model)
    step = IEnKF(iterations=4, tolerance=0, localisation=half_width)
    analysis = step.analyse(prior, da.Likelihood(Subset(OBSERVED), Gaussian(0.25), y), rng)
    assert_close(analysis.ensemble.members, forecast(expected))


@pytest.mark.parametrize("stored", [4, 30])
def test_each_member_gets_the_gain_of_the_stored_anomalies(rng, stored):
    members = rng.normal(size=(3, 6))
    z = rng.normal(size=(3, 5))
    stored_x, stored_z = np.hsplit(twins.anomalies(correlated_members(rng, stored, 11)), [6])
    expected = members.copy()
    for columns, taper in zip(COLUMNS, TAPERS, strict=True):
        gain = twins.kalman_gain(stored_x[:, columns], tapered(stored_z, taper))
        expected[:, columns] -= tapered(z, taper) @ gain.T
    _enoi._update_domains(members, z, stored_x.copy(), stored_z.copy(), DOMAINS, 0, 3)
    assert_close(members, expected)


# --- Flows in each domain ---


def free_columns(anomalies):
    """Those that raise the rank. All of them, if the members span as much as they can."""
    n, d = anomalies.shape
    ranks = [np.linalg.matrix_rank(anomalies[:, : k + 1], 1e-9) for k in range(d)]
    if ranks[-1] == n - 1:
        return np.arange(d)
    return np.flatnonzero(np.diff([0, *ranks]))


def stein_descent(joint, p, by_spread, bandwidth, rate, iterations):
    """Pulido and van Leeuwen (2019), for a normal prior and the likelihood exp(−½ |z|²)."""
    n = len(joint)
    mean = joint.mean(axis=0)
    x = (joint - mean)[:, free_columns(joint - mean)]
    basis = np.eye(joint.shape[1])
    if x.shape != joint.shape:
        basis = np.linalg.lstsq(x, joint - mean)[0]
    spread = x.std(axis=0, ddof=1)
    values, vectors = np.linalg.eigh(np.corrcoef(x.T))
    values = values.clip(min=values[values > 1e-10].min(initial=1))
    precision = vectors / values @ vectors.T / np.outer(spread, spread)
    lengths = spread if by_spread else np.ones_like(spread)
    lengths = lengths * (bandwidth or np.sqrt(2 * ((spread / lengths) ** 2).sum()))
    squares = 0.0
    for _ in range(iterations):
        score = -x @ precision - (mean + x @ basis)[:, -p:] @ basis[:, -p:].T
        apart = x[:, None] - x[None]
        kernel = np.exp(-0.5 * ((apart / lengths) ** 2).sum(axis=2))
        direction = (kernel @ score + (kernel[..., None] * apart).sum(axis=1) / lengths**2) / n
        if not rate:
            direction *= spread
        squares += direction**2
        x = x + (rate or 0.3 * spread) * direction / np.sqrt(squares + 1e-8)
    return mean + x @ basis


@pytest.mark.parametrize(
    "settings", [(True, 0.0, 0.0, 6), (False, 2.0, 0.1, 6), (False, 0.0, 0.0, 6)]
)
@pytest.mark.parametrize("n", [6, 21])
def test_the_local_mapping_particle_filter(rng, n, settings):
    members, z = np.hsplit(correlated_members(rng, n, 11), [6])
    z[:, 2] = 2 * members[:, 0] - members[:, 4]  # a column that is not free
    expected = in_each_domain(members, z, lambda joint, p: stein_descent(joint, p, *settings))
    members = members.copy()
    _mpf_domains.map_domains(members, z.copy(), _mpf_domains.LocalSettings(*settings), DOMAINS)
    assert_close(members, expected)


@pytest.mark.parametrize("is_adjusted", [False, True])
@pytest.mark.parametrize("n", [6, 21])  # fewer and more than the first domain has columns
def test_the_local_kme_flow(rng, n, is_adjusted):
    def flow(joint, p):
        baseline = None
        if is_adjusted:
            baseline = kalman_bucy(np.eye(joint.shape[1])[-p:], np.eye(p), np.zeros(p))
        return kmed(joint, lambda x: 0.5 * (x[:, -p:] ** 2).sum(axis=1), 4.0, 1e-2, 10, baseline)

    members, z = np.hsplit(correlated_members(rng, n, 11), [6])
    expected = in_each_domain(members, z, flow)
    members = members.copy()
    scheme = scheme_for(RBF(4.0), 1e-2, 10, "covariance", kalman=is_adjusted)
    flow_domains.flow_by_domain(members, z.copy(), DOMAINS, scheme, scheme)
    assert_close(members, expected)


@pytest.mark.parametrize("rank", [2, 5])
def test_coordinates_in_the_span_of_few_members(rng, rank):
    anomalies = twins.anomalies(rng.normal(size=(6, rank)) @ rng.normal(size=(rank, 9)))
    left, values, _ = np.linalg.svd(anomalies)
    left = left[:, :rank]

    frame, basis = flow_domains._any_span(anomalies)
    assert frame.shape == (6, rank)
    assert_close(frame @ frame.T, left @ left.T)  # an orthonormal frame is free to rotate
    assert_close(basis, frame.T @ anomalies)

    coordinates, basis = flow_domains._principal_span(anomalies)
    assert_close(abs(coordinates), abs(left * values[:rank]))
    assert_close(coordinates @ basis, anomalies)
