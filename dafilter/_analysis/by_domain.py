"""Localise a step that knows nothing of localisation, by running it once for each domain."""

from collections.abc import Mapping

import numpy as np

from dafilter._analysis.kinds import analysed_tiles
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._likelihoods.white_noise import WhiteNoise
from dafilter._localisation.domains import DomainBatches
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

_VALUES, _SHAPES = "site_values:", "site_shapes:"


class _Tapered(ErrorLaw):
    """An independent law with each sensor's density raised to the power of its taper."""

    def __init__(self, law: ErrorLaw, tapers: Array) -> None:
        self.law, self.tapers = law, tapers

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return self.tapers * density_terms(self.law, y, predicted)

    def variance(self, predicted: Array) -> Array:
        return self.law.variance(predicted) / self.tapers

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self.tapers * self.law.gradient(y, predicted)

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        residuals, constant = self.law.standardise(y, predicted)
        return residuals * np.sqrt(self.tapers), constant * float(self.tapers.mean())

    def select(self, sensors: Indices) -> "_Tapered":
        return _Tapered(self.law.select(sensors), self.tapers[sensors])


def analyse_by_domain(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: Likelihood,
    batches: DomainBatches,
    rng: np.random.Generator,
) -> Analysis:
    """A domain's state is its components and the predictions near it. Each has its own memory."""
    if (compiled := analysed_tiles(step, prior, likelihood, batches, rng)) is not None:
        return compiled
    predicted = likelihood.predict(prior.members)
    residuals, constant = likelihood.error.standardise(likelihood.y, predicted)
    is_white = is_gaussian_in_residuals(likelihood, predicted, residuals)
    members, rng = prior.members.copy(), np.random.default_rng(rng.integers(2**63))
    start, memories = rng.bit_generator.state, _unpacked(prior.memory, batches.edges[-1])
    reports: dict[str, list[float]] = {}
    for domain, own, sensors, tapers in batches.reached_domains():
        law: ErrorLaw = WhiteNoise()
        if is_white:
            seen, y = residuals[:, sensors] * np.sqrt(tapers), np.zeros(len(sensors))
        else:
            seen, y, law = (
                predicted[:, sensors],
                likelihood.y[sensors],
                likelihood.error.select(sensors),
            )
            law = law if tapers.min() == 1 else _Tapered(law, tapers)
        joint = Ensemble(np.hstack([prior.members[:, own], seen]), memory=memories[domain])
        # One seed for all domains, so that neighbours' random choices agree where they can.
        rng.bit_generator.state = start
        analysis = step.analyse(joint, CheckedLikelihood(Trailing(len(own)), law, y), rng)
        posterior = analysis.ensemble
        for name, value in analysis.diagnostics.items():
            reports.setdefault(name, []).append(value)
        if posterior.log_weights is not None:
            raise InputError(
                f"{type(step).__name__} weights its members, and weights cannot differ from place "
                "to place. Leave out `localisation`, or choose another filter."
            )
        members[:, own] = posterior.members[:, : len(own)]
        memories[domain] = {**memories[domain], **posterior.memory}
    means = {name: float(np.mean(values)) for name, values in reports.items()}
    log_evidence = marginal_log_evidence(residuals) - constant
    return Analysis(Ensemble(members, memory=_packed(memories)), log_evidence, means)


def has_domain_memory(memory: Mapping[str, Array]) -> bool:
    return any(key.startswith(_VALUES) for key in memory)


def _packed(memories: list[dict[str, Array]]) -> dict[str, Array]:
    """Two arrays for each name, however many domains: all values, and rows (domain, axes, *shape)."""
    packed = {}
    for name in dict.fromkeys(name for memory in memories for name in memory):
        arrays = {domain: np.asarray(m[name]) for domain, m in enumerate(memories) if name in m}
        shapes = np.zeros((len(arrays), 2 + max(a.ndim for a in arrays.values())), np.int64)
        for row, (domain, array) in zip(shapes, arrays.items(), strict=True):
            row[: 2 + array.ndim] = domain, array.ndim, *array.shape
        packed[_VALUES + name] = np.concatenate([array.ravel() for array in arrays.values()])
        packed[_SHAPES + name] = shapes
    return packed  # type: ignore[return-value]


def _unpacked(memory: Mapping[str, Array], count: int) -> list[dict[str, Array]]:
    memories: list[dict[str, Array]] = [{} for _ in range(count)]
    for name in (key.removeprefix(_VALUES) for key in memory if key.startswith(_VALUES)):
        values, first = memory[_VALUES + name], 0
        for domain, axes, *shape in memory[_SHAPES + name].tolist():
            stop = first + int(np.prod(shape[:axes]))
            if domain < count:
                memories[domain][name] = values[first:stop].reshape(shape[:axes])
            first = stop
    return memories
