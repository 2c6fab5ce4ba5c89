"""Plain NumPy twins of the compiled kernels. Read each as the definition of its kernel.

They use dense matrices and no tricks, and import nothing from dafilter. Members are rows. `z` holds
the whitened residuals R^(−½) (H(x) − y), (N, p). tests/numerics/test_twins.py compares them.
"""

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats

# --- Moments and weights ---


def anomalies(members):
    return members - members.mean(axis=0)


def normalised(log_weights):
    return scipy.special.softmax(log_weights), scipy.special.logsumexp(log_weights)


def effective_size(weights):
    return 1 / np.sum(weights**2)


def moments(members, weights):
    return weights @ members, np.sqrt(np.diag(np.cov(members.T, aweights=weights)))


# --- Changes to the anomalies ---


def inflated(members, weights, factors):
    mean = weights @ members
    return mean + factors * (members - mean)


def mixed(members, weights):
    return weights @ members


def gram_schmidt(rows):
    """Orthonormal rows F, and the triangle R with a positive diagonal for which rows = Rᵀ F."""
    q, r = np.linalg.qr(rows.T)
    signs = np.sign(np.diag(r))
    return (q * signs).T, signs[:, None] * r


def rejuvenated(members, draws, share):
    n, d = members.shape
    frame = gram_schmidt(anomalies(members).T)[0] if d < n else scipy.linalg.helmert(n)
    coordinates = frame @ anomalies(members)
    blend = np.sqrt((1 - share**2) * (n - 1)) * frame + share * anomalies(draws.T).T
    return members.mean(axis=0) + gram_schmidt(blend)[0].T @ coordinates


# --- The Kalman update ---


def matrix_power(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T


def covariance(a, b):
    return anomalies(a).T @ anomalies(b) / (len(a) - 1)


def kalman_gain(members, z):
    """K = cov(x, z) (cov(z, z) + I)⁻¹"""
    return covariance(members, z) @ np.linalg.inv(covariance(z, z) + np.eye(z.shape[1]))


def analysis_mean(members, z):
    return members.mean(axis=0) - kalman_gain(members, z) @ z.mean(axis=0)


def square_root_update(members, z):
    """The ETKF, with the symmetric root."""
    precision = np.eye(len(z)) + anomalies(z) @ anomalies(z).T / (len(z) - 1)
    return analysis_mean(members, z) + matrix_power(precision, -0.5) @ anomalies(members)


def partial_gain_update(members, z, share):
    """The anomalies take a share of the gain. One half gives the DEnKF."""
    changes = anomalies(z) @ kalman_gain(members, z).T
    return analysis_mean(members, z) + anomalies(members) - share * changes


def perturbed_update(members, z, perturbations):
    """The stochastic EnKF."""
    return members + (perturbations - z) @ kalman_gain(members, z).T


def log_evidence(z):
    """log N(mean z; 0, cov z + I), without the factor (2π)^(−p/2)."""
    total = covariance(z, z) + np.eye(z.shape[1])
    mean = z.mean(axis=0)
    return -0.5 * (np.linalg.slogdet(total)[1] + mean @ np.linalg.solve(total, mean))


def marginal_log_evidence(z):
    return sum(log_evidence(z[:, [k]]) for k in range(z.shape[1]))


def widened(z, variance_factor):
    return z.mean(axis=0) + np.sqrt(variance_factor) * anomalies(z)


def local_update(members, z, tapers, update):
    """Each component on its own, with the error variances divided by its row of `tapers` (d, p).

    `update(x, z, sensors)` is one of the updates above.
    """
    result = members.copy()
    for k, taper in enumerate(tapers):
        sensors = np.flatnonzero(taper)
        if len(sensors):
            result[:, [k]] = update(members[:, [k]], (z * np.sqrt(taper))[:, sensors], sensors)
    return result


# --- Local observations ---


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999), for distances r in half-widths."""
    return np.piecewise(
        r,
        [r <= 1, (r > 1) & (r < 2)],
        [
            lambda r: -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1,
            lambda r: r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r),
            0.0,
        ],
    )


def plane_distances(a, b, period=None):
    offsets = abs(a[:, None] - b)
    if period is not None:
        offsets = np.minimum(offsets, period - offsets)
    return np.linalg.norm(offsets, axis=-1)


def great_circle_distances(a, b, radius):
    """By the haversine formula, between rows of (longitude, latitude) in degrees."""
    lon, lat = np.radians(a).T[:, :, None]
    other_lon, other_lat = np.radians(b).T
    haversine = np.sin((lat - other_lat) / 2) ** 2
    haversine += np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * radius * np.arcsin(np.sqrt(haversine))


def tapers(across, up, is_round):
    """From the distances in half-widths. What lies nowhere, at a distance of NaN, is near."""
    across = np.nan_to_num(across)
    up = np.nan_to_num(abs(up))
    if is_round:
        return gaspari_cohn(np.hypot(across, up))
    return gaspari_cohn(across) * gaspari_cohn(up)


# --- Squared correlations ---


def squared_correlations(a, b):
    """r² of each column of `a` with each of `b`."""
    return np.corrcoef(a.T, b.T)[: a.shape[1], a.shape[1] :] ** 2


def regressed(causes, effects):
    """The sums of squares that a linear fit explains, and that it leaves."""
    fitted = anomalies(causes) @ np.linalg.lstsq(anomalies(causes), anomalies(effects))[0]
    return np.sum(fitted**2, axis=0), np.sum((anomalies(effects) - fitted) ** 2, axis=0)


def nonlinearity(origin, noise_free, members, z):
    n, d = members.shape
    of_model = regressed(origin, noise_free)[1] / (n - 1 - d)
    of_noise = regressed(origin, members - noise_free)[0] / d
    explained, unexplained = regressed(members, z)
    of_state = (of_model + of_noise) / members.var(axis=0, ddof=1)
    return min(max(*of_state, *(unexplained / (explained + unexplained))), 1)


# --- Learned inflation ---


def spread_score(z):
    """The derivative of `log_evidence` in the log of cov z, and its Fisher information."""
    inverse = np.linalg.inv(covariance(z, z) + np.eye(z.shape[1]))
    gain = inverse @ covariance(z, z)
    mean = z.mean(axis=0)
    return 0.5 * (mean @ gain @ inverse @ mean - np.trace(gain)), 0.5 * np.trace(gain @ gain)


# --- The Gaussian approximation of an error law ---


def standard_scores(values):
    """One sensor's scores, mean and sd, and whether they are those of the logarithms."""
    skew = scipy.stats.skew
    is_logged = values.min() > 0 and abs(skew(np.log(values))) < abs(skew(values))
    if is_logged:
        values = np.log(values)
    return scipy.stats.zscore(values, ddof=1), values.mean(), values.std(ddof=1), is_logged


def quadrature_moments(nodes, density):
    mass = np.trapezoid(density, nodes)
    mean = np.trapezoid(density * nodes, nodes) / mass
    return mass, mean, np.trapezoid(density * (nodes - mean) ** 2, nodes) / mass


def equivalent_residuals(scores, nodes, terms):
    """One sensor's residuals and their constant, from −log p(y | u) at the nodes."""
    prior = np.exp(-0.5 * nodes**2)
    prior_mass, prior_mean, prior_variance = quadrature_moments(nodes, prior)
    mass, mean, variance = quadrature_moments(nodes, prior * np.exp(-terms))
    shift = mean - prior_mean
    precision = max(prior_variance / variance - 1, min(shift**2 / 9, 1), 1e-12)
    pseudo_observation = shift * (1 + precision) / precision
    residuals = np.sqrt(precision) * (scores - pseudo_observation)
    return residuals, log_evidence(residuals[:, None]) - np.log(mass / prior_mass)


# --- Anamorphosis and outliers ---


def quantiles(scores, knots, values):
    """One component's values at these normal scores. `values` rise, and belong to the `knots`."""
    n = len(knots)
    quarter = (n + 3) // 4
    result = np.interp(scores, knots, values)
    for end, inwards in (0, 1), (n - 1, -1):
        count = np.count_nonzero(values == values[end])
        if count > 1:  # a point mass, with a step halfway to the next member
            edge = end + inwards * (count - 1)
            gap = (scores - knots[edge]) / (knots[edge + inwards] - knots[edge])
            result[gap < 1] = values[edge + inwards]
            result[gap < 0.5] = values[end]
        else:
            inner = end + inwards * quarter
            slope = (values[end] - values[inner]) / (knots[end] - knots[inner])
            is_beyond = inwards * (scores - knots[end]) < 0
            result[is_beyond] += slope * (scores[is_beyond] - knots[end])
    return result


def may_have_an_outlier(predicted, far):
    least_gap = np.diff(np.sort(predicted[:3], axis=0), axis=0).min(axis=0)
    return (abs(predicted - predicted[0]) > far * least_gap).any()


# --- Time stepping ---


def runge_kutta(tendency, x, start, dt, steps):
    for t in start + dt * np.arange(steps):
        k1 = tendency(x, t)
        k2 = tendency(x + dt / 2 * k1, t + dt / 2)
        k3 = tendency(x + dt / 2 * k2, t + dt / 2)
        k4 = tendency(x + dt * k3, t + dt)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
