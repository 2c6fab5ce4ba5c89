"""Localise a step that knows nothing of localisation, by running it once for each domain."""

from collections.abc import Mapping

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, density_terms
from dafilter._core.likelihood import CheckedLikelihood, Likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._likelihoods.gaussian_approximation import is_gaussian_in_residuals
from dafilter._likelihoods.trailing import Trailing
from dafilter._likelihoods.white_noise import WhiteNoise
from dafilter._localisation.domains import DomainBatches
from dafilter._localisation.reports import mean_of
from dafilter._numerics.kalman import marginal_log_evidence
from dafilter._support.arguments import Array, Indices
from dafilter._support.errors import InputError

# The prefixes of the keys in the memory. Checkpoints hold them, so they stay as they are.
_VALUES = "site_values:"
_SHAPES = "site_shapes:"


class _Tapered(ErrorLaw):
    """An independent law with each sensor's density raised to the power of its taper."""

    def __init__(self, law: ErrorLaw, tapers: Array) -> None:
        self.law = law
        self.tapers = tapers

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
    domains: DomainBatches,
    rng: np.random.Generator,
) -> Analysis:
    """A domain's state is its components and the predictions near it. Each has its own memory."""
    predicted = likelihood.predict(prior.members)
    residuals, constant = likelihood.error.standardise(likelihood.y, predicted)
    is_gaussian = is_gaussian_in_residuals(likelihood, predicted, residuals)
    members = prior.members.copy()
    memories = _unpacked(prior.memory, domains.edges[-1])
    reports: dict[str, list[float]] = {}
    # One seed for all domains, so that neighbours' random choices agree where they can.
    rng = np.random.default_rng(rng.integers(2**63))
    seeded = rng.bit_generator.state
    for domain, columns, observations, tapers in domains.reached_domains():
        operator = Trailing(len(columns))
        if is_gaussian:
            local = CheckedLikelihood(operator, WhiteNoise(), np.zeros(len(observations)))
            trailing = residuals[:, observations] * np.sqrt(tapers)
        else:
            law = _tapered(likelihood.error.select(observations), tapers)
            local = CheckedLikelihood(operator, law, likelihood.y[observations])
            trailing = predicted[:, observations]
        joint = Ensemble(np.hstack([prior.members[:, columns], trailing]), memory=memories[domain])
        rng.bit_generator.state = seeded
        analysis = step.analyse(joint, local, rng)
        posterior = analysis.ensemble
        if posterior.log_weights is not None:
            raise InputError(
                f"{type(step).__name__} weights its members, and weights cannot differ from place "
                "to place. Leave out `localisation`, or choose another filter."
            )
        members[:, columns] = posterior.members[:, : len(columns)]
        memories[domain] = {**memories[domain], **posterior.memory}
        for name, value in analysis.diagnostics.items():
            reports.setdefault(name, []).append(value)
    means: dict[str, float] = {name: mean_of(values) for name, values in reports.items()}
    log_evidence = marginal_log_evidence(residuals) - constant
    return Analysis(Ensemble(members, memory=_packed(memories)), log_evidence, means)


def _tapered(law: ErrorLaw, tapers: Array) -> ErrorLaw:
    return law if tapers.min() == 1 else _Tapered(law, tapers)


def has_domain_memory(memory: Mapping[str, Array]) -> bool:
    return any(key.startswith(_VALUES) for key in memory)


def _packed(memories: list[dict[str, Array]]) -> dict[str, Array]:
    """Two arrays for each name, however many domains: all values, and rows (domain, axes, *shape)."""
    packed = {}
    for name in dict.fromkeys(name for memory in memories for name in memory):
        arrays = {
            k: np.asarray(memory[name]) for k, memory in enumerate(memories) if name in memory
        }
        most_axes = max(array.ndim for array in arrays.values())
        shapes = np.zeros((len(arrays), 2 + most_axes), np.int64)
        for row, (domain, array) in zip(shapes, arrays.items(), strict=True):
            row[: 2 + array.ndim] = domain, array.ndim, *array.shape
        packed[_VALUES + name] = np.concatenate([array.ravel() for array in arrays.values()])
        packed[_SHAPES + name] = shapes
    return packed  # type: ignore[return-value]


def _unpacked(memory: Mapping[str, Array], count: int) -> list[dict[str, Array]]:
    memories: list[dict[str, Array]] = [{} for _ in range(count)]
    for name in (key.removeprefix(_VALUES) for key in memory if key.startswith(_VALUES)):
        values = memory[_VALUES + name]
        first = 0
        for domain, axes, *shape in memory[_SHAPES + name].tolist():
            stop = first + int(np.prod(shape[:axes]))
            if domain < count:  # the last analysis may have had further columns
                memories[domain][name] = values[first:stop].reshape(shape[:axes])
            first = stop
    return memories
