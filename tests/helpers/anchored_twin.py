"""The default filter in plain NumPy, for Gaussian errors, as docs/methods/default-filter.md gives it.

It shares only the constants with dafilter. What the page leaves free is done as dafilter does it, so
that members can be compared: the order of random draws, the choice of square roots, and the order of
the points in a cell. Each twin notes in `reached` which steps its last analysis took.

It is for small problems, so it never samples pairs or sensors. It knows no bounds, conserved totals,
hidden state, vertical axis or components without spread, and it localises only by distance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from dafilter._tuning.constants import TUNING as T

EXACT = 0
ENSEMBLE = 1
CLOUD = 2
HIGHEST = np.log(T.highest_factor)
JUMP_SIZES = np.array([0.5, 1, 2, 4, 8, 16])
LONGEST_GAP = 6
NUGGET = 1e-6
PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47])
ALLOWANCE = T.significance / np.sqrt(T.memory)


@dataclass
class Cycle:
    """A forecast (N, d) and its observations, whose errors are independent."""

    members: np.ndarray
    origin: np.ndarray  # the members that the forecast started from
    noise_free: np.ndarray
    noise_variance: float  # of the additive noise that the filter is told of
    operator: Callable  # (N, d) → (N, all sensors)
    is_declared_linear: bool
    error_variance: float
    y: np.ndarray  # NaN where a sensor is missing

    @property
    def sensors(self):
        return np.flatnonzero(~np.isnan(self.y))

    def residuals_of(self, states):
        return (self.operator(states) - self.y)[:, self.sensors] / np.sqrt(self.error_variance)


# --- Moments and small tools ---


def equal(count):
    return np.full(count, 1 / count)


def anomalies_of(rows):
    return rows - rows.mean(axis=0)


def covariance_of(rows, weights=None):
    if weights is None:
        weights = equal(len(rows))
    anomalies = rows - weights @ rows
    return (anomalies.T * weights) @ anomalies / max(1 - weights @ weights, 1e-12)


def spread_of(rows, weights=None):
    return np.sqrt(covariance_of(rows, weights).diagonal())


def widened(rows, factors, weights=None):
    mean = np.average(rows, axis=0, weights=weights)
    return mean + factors * (rows - mean)


def squared_correlations(first, second):
    size = first.shape[1]
    return np.corrcoef(first.T, second.T)[:size, size:] ** 2


def fitted(causes, effects):
    """The part of the effects' anomalies that a regression on the causes explains."""
    anomalies = anomalies_of(causes)
    return anomalies @ np.linalg.lstsq(anomalies, anomalies_of(effects), rcond=None)[0]


def symmetric_power(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def upper_root(covariance):
    """Cholesky's R with Rᵀ R = C. A component that follows from earlier ones has a row of zeros."""
    root = np.zeros_like(covariance)
    for k in range(len(root)):
        rest = covariance[k, k:] - root[:k, k] @ root[:k, k:]
        if rest[0] > 1e-13 * covariance[k, k]:
            root[k, k:] = rest / np.sqrt(rest[0])
    return root


def gram_schmidt(columns):
    frame, triangle = np.linalg.qr(columns)
    return frame * np.sign(triangle.diagonal())


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights):
    return weights.sum() ** 2 / (weights @ weights)


def systematic(weights, count, rng):
    places = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(weights), places, side="right")


def gaspari_cohn(r):
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / 3 / np.maximum(r, 1)
    return np.select([r <= 1, r < 2], [near, far], 0.0)


def log_normal_density(innovations, covariance):
    distance = innovations @ np.linalg.solve(covariance, innovations)
    return -(np.linalg.slogdet(covariance)[1] + distance) / 2


def gains_of(residuals):
    eigenvalues = np.linalg.eigvalsh(covariance_of(residuals))
    return eigenvalues / (1 + eigenvalues)


def kalman(members, residuals):
    """The square-root update, from the thin SVD of S, since a cloud makes S Sᵀ large."""
    root = np.sqrt(len(members) - 1)
    anomalies = anomalies_of(members)
    left, values, right = np.linalg.svd(anomalies_of(residuals) / root, full_matrices=False)
    coordinates = left.T @ anomalies
    innovations = right @ -residuals.mean(axis=0)
    shift = (innovations * values / (1 + values**2)) @ coordinates / root
    return members + shift + (left * (1 / np.sqrt(1 + values**2) - 1)) @ coordinates


def largest_power(log_weights, misfits, most, fewest):
    """The largest α ≤ `most` that keeps `fewest` effective points, to within 2%."""
    low = 0.0
    high = power = most
    for _ in range(60):
        if effective_size(normalised(log_weights - power * misfits)) < fewest:
            high = power
        elif high - power > 0.02 * high:
            low = power
        else:
            break
        power = (low + high) / 2 if low else high / 4
    return power


# --- What every cycle learns ---


def gain_at(log_factor, variances):
    inflated = variances * np.exp(np.maximum(log_factor, 0))
    return inflated / (1 + inflated)


def score_and_information(log_factor, innovations, variances):
    gain = gain_at(log_factor, variances)
    surprise = np.minimum(innovations**2 * (1 - gain) - 1, np.sqrt(2) * T.gross)
    return gain * surprise / 2, gain**2 / 2


def step(rate, score, information):
    change = rate * score / (1 + rate * information)
    return np.minimum(change, 0) + np.log1p(np.maximum(change, 0))


class Inflation:
    def __init__(self):
        self.level = 0.0
        self.offsets = None
        self.lasting = None  # ℓ + o, for each sensor of the last cycle
        self.cycles = 0

    def learn(self, cycle, residuals, tapers, is_localised):
        """Each component's log factor a and gain ḡ. `tapers` is (d, p)."""
        seen = (-residuals.mean(axis=0), residuals.var(axis=0, ddof=1))
        self.cycles += 1
        if self.offsets is None or not is_localised:
            self.offsets = np.zeros(len(cycle.y))
        offsets = self.offsets[cycle.sensors]

        score, information = score_and_information(self.level + offsets, *seen)
        rate = max(T.level_rate, T.local_rate / self.cycles**2)
        score = score.sum()
        excess = score / np.sqrt(information.sum()) - T.significance
        if excess > 0:
            score = max(score, excess)
        self.level = np.clip(self.level + step(rate, score, information.sum()), 0, HIGHEST)

        if is_localised:
            offsets = offsets * (1 - 1 / T.memory)
            offsets += step(T.local_rate, *score_and_information(self.level + offsets, *seen))
            offsets = offsets.clip(-HIGHEST, HIGHEST)
            self.offsets[cycle.sensors] = offsets

        score, information = score_and_information(self.level + offsets, *seen)
        self.lasting = self.level + offsets
        totals = tapers.sum(axis=1)
        lasting = np.maximum(tapers @ (self.level + offsets), 0) / np.maximum(totals, 1)
        passing = step(T.local_rate + lasting, tapers @ score, tapers @ information)
        logs = np.minimum(lasting + passing, HIGHEST)
        gains = (tapers * gain_at(logs[:, None], seen[1])).sum(axis=1) / np.maximum(totals, 1e-300)
        return logs, gains


def taken_off(rows, spread_before, logs, gains, reached):
    """Without the inflation by exp(`logs`) that the analysis did not remove."""
    growths = 2 * np.log(spread_of(rows) / spread_before)
    factors = np.ones(len(logs))
    for k in np.flatnonzero((logs > 0) & (growths > 0)):
        removed = max(1 - np.exp(growths[k] - logs[k]), 0)
        excess = min(growths[k], (1 - min(removed / gains[k], 1)) * logs[k])
        factors[k] = np.exp(-excess / 2)
    if factors.min() < 0.999:
        reached.add("take off")
    return widened(rows, factors)


def alarm_score(residuals, is_localised):
    innovations = -residuals.mean(axis=0)
    variances = residuals.var(axis=0, ddof=1)
    if not is_localised:
        variances, vectors = np.linalg.eigh(covariance_of(residuals))
        innovations = innovations @ vectors
    gains = variances / (1 + variances)
    score = gains @ (innovations**2 / (1 + variances) - 1) / 2
    return score / np.sqrt(gains @ gains / 2)


def skewness_and_kurtosis(rows, weights):
    anomalies = rows - weights @ rows
    standard = anomalies / np.sqrt(weights @ anomalies**2)
    return weights @ standard**3, weights @ standard**4


def non_gaussianities(residuals):
    n = len(residuals)
    if n < 5:
        return np.ones(1)
    skewness, kurtosis = skewness_and_kurtosis(residuals, equal(n))
    skewness_variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis_mean = 3 * (n - 1) / (n + 1)
    kurtosis_variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    squares = skewness**2 / skewness_variance + (kurtosis - kurtosis_mean) ** 2 / kurtosis_variance
    return np.minimum(squares, T.gross**2) / 2


def shows_linearity(cycle):
    n, d = cycle.members.shape
    if n <= d + 3:
        return False
    residuals = cycle.residuals_of(cycle.members)
    of_model = anomalies_of(cycle.noise_free) - fitted(cycle.origin, cycle.noise_free)
    of_noise = fitted(cycle.origin, cycle.members - cycle.noise_free)
    of_operator = anomalies_of(residuals) - fitted(cycle.members, residuals)
    shares = np.append(
        (of_model.var(axis=0) + of_noise.var(axis=0)) / cycle.members.var(axis=0),
        of_operator.var(axis=0) / residuals.var(axis=0),
    )
    return shares.max() < 1e-10


def is_read(cycle):
    """Whether a prediction changes when a component takes other members' values."""
    residuals = cycle.residuals_of(cycle.members)
    result = []
    for k in range(cycle.members.shape[1]):
        changed = cycle.members.copy()
        changed[:, k] = np.roll(changed[:, k], 1)
        result.append((cycle.residuals_of(changed) != residuals).any())
    return np.array(result)


class Ties:
    def __init__(self):
        self.evidence = None
        self.cycles = None
        self.is_constant = None
        self.shares = None

    def learn(self, cycle, residuals, tapers, is_localised):
        n, d = cycle.members.shape
        if self.evidence is None:
            self.evidence = np.zeros(d)
            self.cycles = np.zeros(d)
        self.is_constant = squared_correlations(cycle.origin, cycle.members).diagonal() > 1 - 2e-12
        unexplained = np.maximum(1 - squared_correlations(cycle.members, residuals), 1e-300)
        chi_squared = np.minimum(-(n - 2) * np.log(unexplained), T.gross**2)

        self.shares = np.ones(d)
        for k in np.flatnonzero(tapers.any(axis=1)):
            factor = np.average(np.exp(chi_squared[k] / 4), weights=tapers[k]) / np.sqrt(2)
            self.cycles[k] = min(self.cycles[k] + 1, T.memory)
            self.evidence[k] += (np.log(factor) - self.evidence[k]) / self.cycles[k]
            independent = 1 + (self.cycles[k] - 1) / T.persistence
            margin = T.significance * (np.sqrt(2) / 4) / np.sqrt(independent)
            if self.is_constant[k] or margin < np.sqrt(2) / 4:
                self.shares[k] = np.clip(self.evidence[k] / margin - 1, 0, 1)

        if not is_localised:
            self.shares[is_read(cycle)] = 1


class Ceilings:
    def __init__(self):
        self.spreads = 0.0
        self.record = 0.0
        self.is_exempt = None

    def learn(self, cycle, residuals, lasting, is_localised, reached):
        variances = residuals.var(axis=0, ddof=1)
        record = max(self.record, variances.mean())
        self.record = max(record, (variances * np.exp(np.maximum(lasting, 0))).mean())
        if self.record > 1.001 * record:
            reached.add("raised ceiling")
        self.spreads = np.maximum(self.spreads, spread_of(cycle.members))
        self.spreads *= np.sqrt(self.record / record)
        self.is_exempt = is_read(cycle) & (not is_localised)

    def factors(self, spread, reached):
        factors = np.where(self.is_exempt, 1, np.minimum(self.spreads / spread, 1))
        if factors.min() < 0.999:
            reached.add("ceiling")
        return factors


# --- The ensemble form ---


def domain_update(members, residuals, log_factor, index):
    """Steps 1 to 4, for tapered residuals. Returns the members, the log factor used, and α."""
    n, size = members.shape
    gains = gains_of(residuals)
    log_factor = max(log_factor + np.log(1 + gains @ (1 - gains) / n), 0)
    joint = widened(np.hstack([members, residuals]), np.exp(log_factor / 2))

    left, values, _ = np.linalg.svd(anomalies_of(joint) / joint.std(axis=0), full_matrices=False)
    white = left[:, values > 1e-8 * values[0]] * np.sqrt(n - 1)
    fewest = max(n / max(index - 1, 1), T.members_per_dimension * white.shape[1])
    is_small = T.members_per_dimension * max(size, residuals.shape[1]) < n
    power = 0.0
    if is_small and fewest < n:
        misfits = (joint[:, size:] ** 2).sum(axis=1) / 2
        power = largest_power(0.0, misfits, 1.0, fewest)
        weights = normalised(-power * misfits)
        root = symmetric_power(covariance_of(white, weights), 0.5)
        axes = white.T @ anomalies_of(joint) / (n - 1)
        joint = weights @ joint + white @ root @ axes
    return kalman(joint[:, :size], joint[:, size:] * np.sqrt(1 - power)), log_factor, power


def rejuvenated(members, in_all_directions, rng):
    n = len(members)
    anomalies = anomalies_of(members)
    spanning = anomalies
    if in_all_directions:  # Helmert's contrasts
        spanning = np.triu(np.ones((n, n - 1))) - np.eye(n, n - 1, -1) * np.arange(1, n)
    frame = gram_schmidt(spanning)
    noise = anomalies_of(rng.standard_normal(frame.T.shape).T)
    turned = np.sqrt((1 - T.rejuvenation**2) * (n - 1)) * frame + T.rejuvenation * noise
    return members.mean(axis=0) + gram_schmidt(turned) @ (frame.T @ anomalies)


def with_own_values(members, forecast, is_kept):
    values = members[:, is_kept]
    others = members[:, ~is_kept]
    if others.shape[1] < len(members) / 2:
        values = values - fitted(others, values) / T.persistence
    ranks = values.argsort(axis=0).argsort(axis=0)
    result = members.copy()
    result[:, is_kept] = np.take_along_axis(np.sort(forecast[:, is_kept], axis=0), ranks, axis=0)
    return result


# --- The cloud ---


def cells_of(points, weights, fewest):
    """Lists of the points' numbers. A cell is cut while it has twice `fewest` effective points."""
    whole = weights @ (points - weights @ points) ** 2

    def cut(cell):
        own = weights[cell]
        if not own.any() or effective_size(own) < 1.999999 * fewest:  # a tie is cut
            return [cell]
        anomalies = points[cell] - own @ points[cell] / own.sum()
        kept = own @ anomalies**2 / whole
        across = np.argmax(kept >= kept.max() / 1.000001)  # the earlier one wins a tie
        order = list(cell)
        count = 0
        for place in np.flatnonzero(anomalies[:, across] < 0):  # each is swapped to the front
            order[place] = order[count]
            order[count] = cell[place]
            count += 1
        if count in (0, len(cell)):
            return [cell]
        return cut(np.array(order[:count])) + cut(np.array(order[count:]))

    return cut(np.arange(len(points)))


@dataclass
class Cloud:
    points: np.ndarray
    weights: np.ndarray

    @property
    def has_several_modes(self):
        skewness, kurtosis = skewness_and_kurtosis(self.points, self.weights)
        return (kurtosis - skewness**2).min() < T.split

    @property
    def log_weights(self):
        return np.log(np.maximum(self.weights, np.finfo(float).tiny))

    def matched(self, points):
        if self.has_several_modes:
            return points
        root = upper_root(covariance_of(self.points, self.weights))
        white = anomalies_of(points) @ np.linalg.inv(root)
        return (
            self.weights @ self.points + white @ symmetric_power(covariance_of(white), -0.5) @ root
        )

    def parents(self, fewest, count, rng):
        cells = cells_of(self.points, self.weights, fewest)
        order = np.concatenate(cells)
        return order[systematic(self.weights[order], count, rng)], cells

    def resampled(self, count, rng, fewest=0.0):
        size = self.points.shape[1]
        parents, cells = self.parents(max(T.ample_members * (size + 1), fewest), count, rng)
        lattice = np.outer(np.arange(count), np.sqrt(PRIMES[:size]))
        normals = norm.ppf((rng.random(size) + lattice) % 1)
        points = self.points[parents]
        for cell in cells:
            is_child = np.isin(parents, cell)
            if not is_child.any():
                continue
            weights = self.weights[cell] / self.weights[cell].sum()
            mean = weights @ self.points[cell]
            noise = normals[is_child] @ upper_root(covariance_of(self.points[cell], weights))
            shrunk = np.sqrt(1 - T.jitter**2) * (points[is_child] - mean)
            points[is_child] = mean + shrunk + T.jitter * noise
        return Cloud(self.matched(points), equal(count))

    def mixed_with(self, other, share, rng):
        count = len(self.points)
        taken = int(np.ceil(share * count))
        if taken == 0:
            return self
        is_taken = np.isin(np.arange(count), systematic(equal(count), taken, rng))
        points = self.points.copy()
        points[is_taken] = other.points[systematic(other.weights, taken, rng)]
        weights = np.full(count, share / taken)
        weights[~is_taken] = (1 - share) * self.weights[~is_taken] / self.weights[~is_taken].sum()
        return Cloud(points, weights / weights.sum())

    def members(self, count, rng):
        fewest = max(effective_size(self.weights) / (2 * count), 1)
        return self.matched(self.points[self.parents(fewest, count, rng)[0]])


def carried(starts, forecasts, points, rng):
    """Step 1. Returns the moved points and v."""
    stride = int(np.ceil(len(starts) / 100))
    starts = starts[::stride]
    forecasts = forecasts[::stride]
    n, d = starts.shape
    points = (points - starts.mean(axis=0)) / spread_of(starts)
    starts = anomalies_of(starts) / spread_of(starts)

    def distances_from(places):
        return np.linalg.norm(places[:, None] - starts, axis=2)

    def features(places):
        return np.column_stack([distances_from(places) ** 3, np.ones(len(places)), places])

    system = np.zeros((n + 1 + d, n + 1 + d))
    system[:n] = features(starts)
    system[:, :n] = features(starts).T
    system[:n, :n] += NUGGET * np.eye(n)
    inverse = np.linalg.inv(system)
    coefficients = inverse[:, :n] @ forecasts
    errors = coefficients[:n] / inverse.diagonal()[:n, None]

    gaps = np.sort(distances_from(starts), axis=1)[:, 1]
    distances = distances_from(points)
    nearest = distances.argmin(axis=1)
    sizes = np.minimum(distances.min(axis=1) / (gaps[nearest] + NUGGET), 1)
    noise = (sizes * rng.standard_normal(len(points)))[:, None] * errors[nearest]
    missed = np.sort((errors**2 / forecasts.var(axis=0)).max(axis=1))
    return features(points) @ coefficients + noise, min(missed[3 * n // 4] / 1.32, 1)


def likeliest_jump(members, residuals, chance):
    """Its chance, a root of its covariance, and its Gaussian log evidence."""
    reach = squared_correlations(members, residuals).max(axis=1)
    root = np.vstack([upper_root(covariance_of(members)), np.diag(spread_of(members))])
    root = root * reach / np.sqrt(2)
    slopes = np.linalg.lstsq(anomalies_of(members), anomalies_of(residuals), rcond=None)[0]
    effect = root @ slopes
    without = covariance_of(residuals) + np.eye(residuals.shape[1])
    evidences = [
        log_normal_density(residuals.mean(axis=0), without + size**2 * effect.T @ effect)
        for size in JUMP_SIZES
    ]
    best = np.argmax(evidences - np.log(JUMP_SIZES))
    return chance / JUMP_SIZES[best], JUMP_SIZES[best] * root, evidences[best]


def misfits_of(cloud, cycle):
    return (cycle.residuals_of(cloud.points) ** 2).sum(axis=1) / 2


def weighed(cloud, cycle, most):
    """The cloud with as much of the likelihood as it bears, that power, and its log evidence."""
    misfits = misfits_of(cloud, cycle)
    power = largest_power(cloud.log_weights, misfits, most, T.effective_share * len(misfits))
    terms = cloud.log_weights - power * misfits
    return Cloud(cloud.points, normalised(terms)), power, np.logaddexp.reduce(terms)


def in_stages(cloud, cycle, rng):
    count = 8 * len(cloud.points)
    left = 1.0
    log_evidence = 0.0
    for _ in range(30):
        survivors = effective_size(normalised(cloud.log_weights - left * misfits_of(cloud, cycle)))
        most_cells = 16 if cloud.has_several_modes else np.clip(survivors / T.ample_members, 1, 16)
        cloud = cloud.resampled(count, rng, effective_size(cloud.weights) / most_cells)
        cloud, power, log_mean = weighed(cloud, cycle, left)
        log_evidence += log_mean
        left -= power
        if left == 0:
            break
    return cloud, 1 - left, log_evidence


def assimilated(prior, cycle, reached, rng):
    """Step 4. Returns the cloud, α, and the log evidence less the errors' normalising constant."""
    count = len(prior.points)
    cloud, power, log_evidence = weighed(Cloud(prior.points.copy(), prior.weights), cycle, 1.0)
    if power < 1 and not cycle.is_declared_linear:
        reached.add("stages")
        cloud, power, log_evidence = in_stages(prior, cycle, rng)
    if power < 1 or len(cloud.points) > count or effective_size(cloud.weights) < count / 2:
        reached.add("resampling")
        cloud = cloud.resampled(count, rng)
    else:
        reached.add("weights kept")
    cloud.points[cloud.weights < np.finfo(float).eps] = cloud.points[cloud.weights.argmax()]
    if power < 1:
        reached.add("Kalman finish")
        residuals = cycle.residuals_of(cloud.points) * np.sqrt(1 - power)
        total = covariance_of(residuals) + np.eye(residuals.shape[1])
        log_evidence += log_normal_density(residuals.mean(axis=0), total)
        cloud.points = kalman(cloud.points, residuals)
    return cloud, power, log_evidence


def suits_a_cloud(cycle):
    n, d = cycle.members.shape
    is_copied = (cycle.noise_free == cycle.origin).all(axis=0)
    is_small = d <= T.largest_cloud and n >= T.members_per_dimension * (d + 1)
    return is_small and (is_copied.all() or not is_copied.any())


# --- Localisation ---


@dataclass
class Distances:
    between_components: np.ndarray  # (d, d)
    to_sensors: np.ndarray  # (d, all sensors)
    between_sensors: np.ndarray


class LearnedHalfWidth:
    def __init__(self, distances):
        self.distances = distances
        self.is_pair = distances.between_components > 0
        apart = distances.between_components[self.is_pair]
        self.classes = np.unique(np.rint(4 * np.log2(apart)), return_inverse=True)[1]
        self.class_distances = self.by_class(distances.between_components)
        doublings = np.log2(self.class_distances[-1] / self.class_distances[0]) + 1.1
        self.candidates = self.class_distances[0] * 2 ** np.arange(0, doublings, 1 / 4)
        self.squares = 0.0
        self.weight = 0.0
        self.evidence = 0.0
        self.mean_square = None
        self.limit = np.inf
        self.cycles = 0
        self.looks = []  # their cycles, counted from 1
        self.half_width = None

    def by_class(self, table):
        return np.bincount(self.classes, table[self.is_pair]) / np.bincount(self.classes)

    def learn(self, cycle, level, index, reached):
        """`level` and `index` are ℓ and J as the last cycle left them."""
        n, d = cycle.members.shape
        if n >= T.ample_members * d or n < 4 or (n > 2 * d and shows_linearity(cycle)):
            return np.inf
        self.cycles += 1
        last = self.looks[-1] if self.looks else 0
        if self.cycles - last >= min(int(np.sqrt(last)), LONGEST_GAP):
            self.half_width = self.looked_at(cycle, self.cycles - last, level, index, reached)
            self.looks.append(self.cycles)
        return self.half_width

    def looked_at(self, cycle, gap, level, index, reached):
        n, d = cycle.members.shape
        residuals = cycle.residuals_of(cycle.members)
        apart = self.distances.between_sensors[np.ix_(cycle.sensors, cycle.sensors)]
        judged = self.judged(self.suggested(cycle.members, gap), residuals, apart, level, gap)

        sharpness = np.log2(2 + self.variance(residuals))
        factor = T.widening ** np.exp(-T.persistence * level) / sharpness
        if not self.looks:
            factor = 1 / np.sqrt(sharpness)
        if index > 2:
            reached.add("narrowing")
            factor /= min(2 ** (index - 2), 2) ** 0.5
        place = max(round(judged + 4 * np.log2(factor)), 0)
        half_width = np.inf
        if place < len(self.candidates) - 1:
            half_width = self.candidates[place]

        if d >= n and len(self.looks) % max(int(np.sqrt(len(self.looks))), 1) == 0:
            self.limit = self.widest(residuals, apart)
        if self.limit < half_width:
            reached.add("limit")
        else:
            reached.add("learned half-width")
        return min(half_width, self.limit)

    def variance(self, residuals):
        median = np.median(residuals.var(axis=0, ddof=1))
        squares = np.minimum(residuals.mean(axis=0) ** 2, T.significance**2 * (1 + median))
        if self.mean_square is None:
            self.mean_square = 1 + median
        self.mean_square += (squares.mean() - self.mean_square) / T.persistence
        chance = np.sqrt(2 / len(squares) / T.persistence)
        return max(median, self.mean_square * (1 - T.significance * chance) - 1)

    def suggested(self, members, gap):
        """The place of c₀ among the candidates."""
        n = len(members)
        present = self.by_class(squared_correlations(members, members))
        self.weight = min(self.weight + 1, 1 + (T.persistence - 1) / gap)
        self.squares += (present - self.squares) / self.weight
        squares = np.maximum(self.squares - T.doubt / (n - 1), 1e-9)
        best = np.clip(((n - 1) * squares - 1) / ((n - 2) * squares), 0, 1)
        tapers = gaspari_cohn(self.class_distances / self.candidates[:, None])
        weights = squares * np.diff(self.class_distances, prepend=0)
        return np.argmin((tapers - np.sqrt(best)) ** 2 @ weights)

    def judged(self, suggested, residuals, apart, level, gap):
        """The posterior mean of the place."""
        covariance = np.exp(level) * covariance_of(residuals)
        most = T.significance * np.sqrt(1 + covariance.diagonal())
        innovations = np.clip(-residuals.mean(axis=0), -most, most)
        places = np.arange(0, len(self.candidates), 2)
        densities = np.full(len(places), np.nan)
        for rung, half_width in enumerate(self.candidates[places]):
            total = gaspari_cohn(apart / half_width) * covariance + np.eye(len(apart))
            if np.linalg.eigvalsh(total)[0] > 0:
                densities[rung] = log_normal_density(innovations, total)
        densities[np.isnan(densities)] = np.nanmin(densities)
        self.evidence = self.evidence * (1 - 1 / T.memory) ** gap + densities
        return normalised(self.evidence - ((places - suggested) / 2) ** 2 / 2) @ places

    def widest(self, residuals, apart):
        centres = np.unique(np.linspace(0, len(apart) - 1, 10)[1:-1].astype(int))
        for place, half_width in enumerate(self.candidates):
            tapers = gaspari_cohn(apart[centres] / half_width)
            freedom = np.mean([gains_of(residuals * np.sqrt(taper)).sum() for taper in tapers])
            if freedom > T.decided_share * (len(residuals) - 1):
                return self.candidates[max(place - 1, 0)]
        return np.inf


# --- The filters ---


class AnchoredTwin:
    """`localisation` is "none", a half-width or "auto"."""

    def __init__(self, localisation, distances):
        self.distances = distances
        self.half_width = np.inf
        self.learned_half_width = None
        if localisation == "auto":
            self.learned_half_width = LearnedHalfWidth(distances)
        elif localisation != "none":
            self.half_width = localisation
        self.inflation = Inflation()
        self.ties = Ties()
        self.ceilings = Ceilings()
        self.alarm = 0.0
        self.index = 1.0  # J
        self.was_gross = False
        self.jump_chance = 0.0
        self.cloud = None
        self.poorness = None  # the running mean of v
        self.starts = None  # the members that were drawn from the cloud
        self.form = None
        self.doubted = 0
        self.weighted_share = 0.0
        self.reached = set()

    @property
    def is_localised(self):
        return self.half_width < np.inf

    @property
    def is_alarmed(self):
        return self.alarm >= T.alarm

    def analyse(self, cycle, rng):
        self.reached = set()
        if self.learned_half_width is not None:
            level = self.inflation.level
            self.half_width = self.learned_half_width.learn(cycle, level, self.index, self.reached)
        residuals = self.without_gross(cycle.residuals_of(cycle.members))
        tapers = np.ones((cycle.members.shape[1], len(cycle.sensors)))
        if self.is_localised:
            tapers = gaspari_cohn(self.distances.to_sensors[:, cycle.sensors] / self.half_width)
        logs, gains = self.inflation.learn(cycle, residuals, tapers, self.is_localised)
        if logs.max() == HIGHEST:
            self.reached.add("highest factor")
        self.watch(residuals)
        self.ceilings.learn(
            cycle, residuals, self.inflation.lasting, self.is_localised, self.reached
        )

        self.form = self.chosen_form(cycle, residuals)
        if self.form != CLOUD:
            self.cloud = None
        if self.form == EXACT:
            self.reached.add("exact")
            self.weighted_share = 0.0
            return kalman(cycle.members, residuals)
        self.ties.learn(cycle, residuals, tapers, self.is_localised)
        if self.form == CLOUD:
            return self.by_cloud(cycle, residuals, logs, rng)
        members = self.by_domains(cycle.members, residuals, tapers, logs, gains)
        return self.finished(members, cycle.members, rng)

    def without_gross(self, residuals):
        innovations = -residuals.mean(axis=0)
        most = T.gross * np.sqrt((1 + residuals.var(axis=0, ddof=1)) * np.exp(self.inflation.level))
        count = np.count_nonzero(abs(innovations) > most)
        is_believed = self.was_gross or self.inflation.cycles == 0
        self.was_gross = count > 0
        self.doubted = 0
        if count == 0:
            return residuals
        if is_believed:
            self.reached.add("believed")
            return residuals
        self.reached.add("doubted")
        self.doubted = count
        return anomalies_of(residuals) - innovations.clip(-most, most)

    def watch(self, residuals):
        """Bring the alarm and J up to date."""
        surprise = min(alarm_score(residuals, self.is_localised), T.significance)
        self.alarm = max(self.alarm + surprise - ALLOWANCE, 0)
        if self.is_alarmed:
            self.reached.add("alarm")
        memory = min(self.inflation.cycles - 1 + T.persistence, T.memory)
        self.index += (non_gaussianities(residuals).mean() - self.index) / memory

    def chosen_form(self, cycle, residuals):
        if self.is_localised:
            return ENSEMBLE
        indices = non_gaussianities(residuals)
        looks_normal = indices.mean() < T.significance**2 and indices.max() < T.gross**2 / 2
        if (looks_normal or self.form == EXACT) and shows_linearity(cycle):
            return ENSEMBLE if self.is_alarmed or self.was_gross else EXACT
        is_trusted = not self.is_alarmed or (self.poorness is not None and self.poorness < 1 / 2)
        if suits_a_cloud(cycle) and is_trusted and not self.doubted:
            return CLOUD
        return ENSEMBLE

    def by_domains(self, forecast, residuals, tapers, logs, gains):
        self.reached.add("ensemble")
        size = forecast.shape[1]
        domains = [np.arange(size)]
        if self.is_localised:
            domains = [[k] for k in range(size) if tapers[k].any()]
        members = forecast.copy()
        used_logs = np.zeros(size)
        powers = []
        index = 1.0 if self.is_alarmed and not self.is_localised else self.index
        for columns in domains:
            taper = tapers[columns[0]]
            local = (residuals * np.sqrt(taper))[:, taper > 0]
            members[:, columns], used_logs[columns], power = domain_update(
                forecast[:, columns], local, logs[columns[0]], index
            )
            powers.append(power)
        self.weighted_share = np.mean(powers)
        if max(powers) > 0:
            self.reached.add("weights")
        return taken_off(members, spread_of(forecast), used_logs, gains, self.reached)

    def finished(self, members, forecast, rng):
        """Steps 6 and 7."""
        n, d = members.shape
        ties = self.ties
        is_partial = (ties.shares > 0) & (ties.shares < 1)
        if is_partial.any():
            self.reached.add("partial share")
        members = forecast + ties.shares * (members - forecast)
        factors = self.ceilings.factors(spread_of(members), self.reached)
        members = widened(members, factors)
        withholds = (ties.shares < 1).any()
        members = rejuvenated(members, d >= n or (self.is_localised and not withholds), rng)
        is_kept = ties.is_constant & (ties.shares == 0)
        if is_kept.any():
            self.reached.add("own values")
            members = with_own_values(members, forecast, is_kept)
        return members

    def by_cloud(self, cycle, residuals, logs, rng):
        self.reached.add("cloud")
        cloud = self.forecast_cloud(cycle, rng)
        mean = cloud.weights @ cloud.points
        spread = spread_of(cloud.points, cloud.weights)
        logs = np.maximum(logs, 0) * self.is_alarmed
        logs *= squared_correlations(cycle.members, residuals).max(axis=1)
        if logs.any():
            self.reached.add("inflated cloud")
        cloud.points = widened(cloud.points, np.exp(logs / 2), cloud.weights)
        cloud = self.with_jump(cloud, cycle, residuals, rng)
        new_spread = spread_of(cloud.points, cloud.weights)
        factors = self.ceilings.factors(new_spread, self.reached)
        cloud.points = widened(cloud.points, factors, cloud.weights)

        shares = self.ties.shares
        if shares.min() < 1:
            self.reached.add("withheld cloud")
            new_mean = cloud.weights @ cloud.points
            new_spread = spread_of(cloud.points, cloud.weights)
            factors = (spread + shares * (new_spread - spread)) / new_spread
            cloud.points = mean + shares * (new_mean - mean) + factors * (cloud.points - new_mean)
        if cloud.has_several_modes:
            self.reached.add("several modes")
        self.cloud = cloud
        self.starts = cloud.members(len(cycle.members), rng)
        return self.starts

    def with_jump(self, prior, cycle, residuals, rng):
        """Steps 4 and 5."""
        chance = max(self.jump_chance, T.jump_chance)
        cloud, self.weighted_share, without = assimilated(prior, cycle, self.reached, rng)
        without += np.log(1 - 2 * chance)
        own_chance, root, guess = likeliest_jump(cycle.members, residuals, chance)
        share = own_chance * np.exp(min(guess - without, 700))
        if share * len(prior.points) >= 1:
            self.reached.add("jump")
            noise = rng.standard_normal((len(prior.points), len(root))) @ root
            other, _, log_evidence = assimilated(
                Cloud(prior.points + noise, prior.weights), cycle, self.reached, rng
            )
            share = normalised(np.array([without, np.log(own_chance) + log_evidence]))[1]
            cloud = cloud.mixed_with(other, share, rng)
        self.jump_chance = min(chance + (share / 2 - chance) / T.memory, 1 / 4)
        return cloud

    def forecast_cloud(self, cycle, rng):
        """Steps 1 and 2."""
        n = len(cycle.members)
        count = max(int(T.points), 4 * n)
        of_members = Cloud(cycle.noise_free, equal(n))
        poorness = 1.0
        if self.cloud is not None:
            points, poorness = carried(self.starts, cycle.noise_free, self.cloud.points, rng)
            cloud = Cloud(points, self.cloud.weights.copy())
        if self.poorness is None:
            self.poorness = poorness
        self.poorness += (poorness - self.poorness) / T.persistence
        if poorness == 1:
            cloud = of_members.resampled(count, rng)
        elif poorness**2 * count < 1:
            self.reached.add("carried")
        else:
            self.reached.add("fall back")
            cloud = cloud.mixed_with(of_members.resampled(count, rng), poorness**2, rng)
        if cycle.noise_variance > 0:
            self.reached.add("known noise")
            cloud.points += np.sqrt(cycle.noise_variance) * rng.standard_normal(cloud.points.shape)
        return cloud


class AdaptiveTwin:
    """`inflation = "adaptive"` around the ETKF, without localisation."""

    def __init__(self):
        self.inflation = Inflation()
        self.ties = Ties()
        self.ceilings = Ceilings()
        self.reached = set()

    def analyse(self, cycle, rng):
        self.reached = set()
        residuals = cycle.residuals_of(cycle.members)
        tapers = np.ones((cycle.members.shape[1], len(cycle.sensors)))
        logs, gains = self.inflation.learn(cycle, residuals, tapers, is_localised=False)
        self.ties.learn(cycle, residuals, tapers, is_localised=False)
        spread = spread_of(cycle.members)
        self.ceilings.learn(cycle, residuals, self.inflation.lasting, False, self.reached)
        logs = np.maximum(logs, 0) * self.ties.shares
        if logs.any():
            self.reached.add("inflation")
        if logs.max() > logs.min():
            self.reached.add("withheld inflation")
        inflated = widened(cycle.members, np.exp(logs / 2))
        members = kalman(inflated, cycle.residuals_of(inflated))
        narrowed = spread_of(taken_off(members, spread, logs, gains, self.reached))
        narrowed *= self.ceilings.factors(narrowed, self.reached)
        return widened(members, np.maximum(narrowed / spread_of(members), np.exp(-logs / 2)))
