"""One analysis of the default filter, from the forecast to what it remembers."""

import functools
import math

import numpy as np

from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import Likelihood, LikelihoodLike, is_linear_gaussian
from dafilter._core.step import Analysis
from dafilter._geometry.space import horizontal_of
from dafilter._likelihoods.gaussian_approximation import (
    GaussianApproximation,
    gaussian_approximation,
)
from dafilter._likelihoods.precomputed import afresh
from dafilter._localisation.domains import DomainBatches
from dafilter._numerics.anomalies import inflate, inflated, rejuvenated
from dafilter._numerics.kalman import (
    log_evidence_of,
    marginal_log_evidence,
    marginal_spectrum,
    spectrum_of,
    widened,
)
from dafilter._support.arguments import Array, Mask
from dafilter._tuning import constants
from dafilter._tuning.coupling import Coupling, is_linear, persistence_of, sensitivities
from dafilter._tuning.inflation import FACTORS, Inflation
from dafilter._tuning.learned_localisation import NARROWING
from dafilter.kme._anchored.gates import direct_effects, gates
from dafilter.kme._anchored.guards import hold, renew, support
from dafilter.kme._anchored.learned import Learned
from dafilter.kme._anchored.sites import update_sites
from dafilter.kme._anchored.smooth import (
    next_level,
    note_smoothness,
    smooth_factors,
    update_smooth,
)
from dafilter.kme._anchored.stages import Staged, by_kalman, in_stages, missed_by_kalman
from dafilter.kme._anchored.surprise import degrees_of_freedom, limited, variance_factor
from dafilter.kme._anchored.weighting import fewest_effective, non_gaussianity

_GATES = "anchored_gates"
_NONE = np.zeros(0, np.intp)


def update_by_function(
    prior: Ensemble, misfit: LikelihoodLike, may_mix: bool, rng: np.random.Generator
) -> Analysis:
    """Without residuals there is no Kalman step, and nothing to learn from."""
    staged = in_stages(prior.members, misfit, math.inf, may_mix, rng)
    members = staged.members
    if may_mix and not staged.several_modes:
        members = rejuvenated(members, constants.TUNING.renewal, rng)
    diagnostics = _diagnostics(staged, is_whole=True) | {"non_gaussianity": 1.0}
    return Analysis(Ensemble(members), staged.log_evidence, diagnostics)


def update(
    prior: Ensemble,
    likelihood: Likelihood,
    sites: DomainBatches | None,
    may_mix: bool,
    rng: np.random.Generator,
) -> Analysis:
    """`sites` is None if it is not localised."""
    learned, is_smooth = Learned(*prior.memory.get("anchored", _NONE).tolist()), None
    if sites is not None and (space := prior.space) is not None:
        note_smoothness(space, prior.members, learned)
        if learned.is_smooth:  # but parameters and constants still need their guards
            is_free = np.isnan(horizontal_of(space, space.positions)).any(axis=1)
            is_smooth = ~is_free & (persistence_of(prior) < 1)
            if is_smooth.all():
                return update_smooth(prior, likelihood, sites, learned, may_mix, rng)
            is_smooth = is_smooth if is_smooth.any() else None
    return Update(prior, likelihood, sites, learned, is_smooth, may_mix, rng).analysis()


class Update:
    """One analysis with a `Likelihood`. Components that are marked `is_smooth` go as in `smooth`."""

    def __init__(
        self,
        prior: Ensemble,
        likelihood: Likelihood,
        sites: DomainBatches | None,
        learned: Learned,
        is_smooth: Mask | None,
        may_mix: bool,
        rng: np.random.Generator,
    ) -> None:
        self.prior, self.likelihood, self.sites = prior, likelihood, sites
        self.may_mix, self.rng, self.tuning = may_mix, rng, constants.TUNING
        self.learned, self.is_smooth = learned, is_smooth
        self.inflation = Inflation(prior, "anchored", self.learned.level)
        self.memory: dict[str, Array] = {}

    def analysis(self) -> Analysis:
        learned, inflation, is_whole = self.learned, self.inflation, self.sites is None
        self._inflate()
        doubted = self._observe()
        effective = learned.effective_members(len(self.members))
        coupling = inflation.couple(
            self.members, self.seen.residuals, self.likelihood, self.sites, effective
        )
        index = non_gaussianity(self.seen.residuals, self.spectrum.eigenvalues) if is_whole else 0.0
        if is_whole:
            learned.note_innovations(self.spectrum)
        learned.is_exact = is_whole and learned.looks_gaussian(index) and self._is_linear
        if is_whole:
            learned.note_index(index)
        if learned.is_exact:
            staged = by_kalman(self.members, self.spectrum, self.seen.constant)
        else:
            staged, losses = (
                self._whole(bool(doubted)) if self.sites is None else self._by_sites(self.sites)
            )
            inflation.learn(
                coupling, self.spectrum, self.tuning.inflation_rate, self.tuning.largest_score
            )
            if self.is_smooth is not None:
                inflation.level = next_level(learned, self.spectrum)
            staged = staged._replace(members=self._guarded(staged, losses, coupling, effective))

        learned.cycles, learned.level = learned.cycles + 1, inflation.level
        self.memory |= inflation.memory() | {"anchored": learned.stored(), FACTORS: self.factors}
        if not is_whole:  # weights can bear only a few sensors at once
            self.memory[NARROWING] = np.array(self.tuning.narrowing * learned.weighted_sites)
        diagnostics = _diagnostics(staged, is_whole) | {
            "inflation": self.factors.sum() / len(self.factors),
            "non_gaussianity": learned.index,
            "exact": float(learned.is_exact),
            "doubted": float(doubted),
        }
        log_evidence = staged.log_evidence if is_whole and not doubted else self.log_evidence
        return Analysis(Ensemble(staged.members, memory=self.memory), log_evidence, diagnostics)

    @functools.cached_property
    def _is_linear(self) -> bool:
        return is_linear(self.prior, self.likelihood)

    def _inflate(self) -> None:
        """By what has been learned so far."""
        self.members, self.factors = self.prior.members, np.ones(self.prior.members.shape[1])
        if self.learned.cycles and not self.learned.is_exact:
            self.factors = self.inflation.factors(self.prior, self.sites)
            if self.is_smooth is not None and self.sites is not None:
                self.factors[self.is_smooth] = smooth_factors(self.learned.level, self.sites)[
                    self.is_smooth
                ]
            self.members = writable(self.prior)
            if self.members is self.prior.members:
                self.likelihood = afresh(self.likelihood)
            inflate(self.members, self.prior.weights, self.factors)

    def _observe(self) -> int:
        """Returns how many gross innovations were doubted."""
        decompose = spectrum_of if self.sites is None else marginal_spectrum
        self.seen = gaussian_approximation(self.likelihood, self.members)
        self.spectrum = decompose(self.seen.residuals)
        self.log_evidence = log_evidence_of(self.spectrum, 1.0) - self.seen.constant
        marginal = marginal_spectrum(self.seen.residuals) if self.sites is None else self.spectrum
        if doubted := self.learned.doubts(marginal):
            self.seen = GaussianApproximation(
                limited(self.seen.residuals, self.tuning.gross), None, self.seen.constant
            )
            self.spectrum = decompose(self.seen.residuals)
        return doubted

    def _whole(self, by_kalman_alone: bool) -> tuple[Staged, Array]:
        """The update, and the share of each component's variance that chance takes in it."""
        self._loosen()
        (n, d), spectrum, index = self.members.shape, self.spectrum, self.learned.index
        if_lost = self._factor_if_lost()
        factor = max(variance_factor(spectrum, n, 0.0, constants.packed()), if_lost)
        factors = np.sqrt(np.minimum(factor, np.exp(self._limits())))
        members, wider = (
            inflated(self.members, self.prior.weights, factors),
            widened(spectrum, factor),
        )
        # The shape of a forecast that needs much inflation is not to be trusted either.
        index = min(index, 1 + self.tuning.shape_trust / max(self.inflation.level, 1e-9))
        may_weigh = d < n and not by_kalman_alone and if_lost == 1
        if may_weigh and not is_linear_gaussian(self.likelihood):
            index += n * min(missed_by_kalman(self.members, self.seen), 1.0)  # that is a bias too
        if may_weigh and fewest_effective(n, 1, index, constants.packed()) < n:
            staged = in_stages(members, self.likelihood, index, self.may_mix, self.rng)
        else:
            staged = by_kalman(members, wider, self.seen.constant)
        self.factors = self.factors * factors
        self.learned.note_weights(1 / staged.effective_size - 1 / n)
        # The factor has seen the observations, so the evidence is taken back to the learned level.
        taken_back = log_evidence_of(spectrum, 1.0) - log_evidence_of(wider, 1.0)
        losses = np.full(d, degrees_of_freedom(spectrum) / (n - 1))
        return staged._replace(log_evidence=staged.log_evidence + taken_back), losses

    def _factor_if_lost(self) -> float:
        """After two large innovations in a row, the variance that would explain the second."""
        if not self.likelihood.error.is_gaussian:  # a stand-in's innovations have no fixed size
            return 1.0
        each = marginal_spectrum(self.seen.residuals)
        squares, spread, p = each.squares.sum(), each.eigenvalues.sum(), len(each.squares)
        was_far = self.learned.was_far
        self.learned.was_far = float(squares > self.tuning.lost**2 * (spread + p))
        if not (was_far and self.learned.was_far and spread > 0 and p > 1):  # one may be an outlier
            return 1.0
        return float(min((squares - p) / spread, math.exp(self.tuning.inflation_per_coupling)))

    def _loosen(self) -> None:
        """Weaken the correlations if they, and not the spreads, make the innovations unlikely.

        No inflation brings a thin, misplaced ensemble back to the truth.
        """
        (n, d), tuning, inflation = self.members.shape, self.tuning, self.inflation
        if d >= n or len(self.likelihood.y) < 2 or not (self.may_mix and self.learned.cycles):
            return
        apart = marginal_log_evidence(self.seen.residuals)
        if apart - log_evidence_of(self.spectrum, 1.0) > tuning.odds_against:
            is_free = (inflation.coupling > tuning.observed) & (inflation.static == 0)
            noise = (
                tuning.loosening
                * is_free
                * self.members.std(axis=0)
                * self.rng.standard_normal((n, d))
            )
            self.members = self.members + noise - noise.mean(axis=0)
            self.seen = gaussian_approximation(self.likelihood, self.members)
            self.spectrum = spectrum_of(self.seen.residuals)

    def _by_sites(self, sites: DomainBatches) -> tuple[Staged, Array]:
        """The same, site by site."""
        n, learned = len(self.members), self.learned
        members = self.members.copy()
        index = learned.index if self.is_smooth is None else math.nan
        report = update_sites(members, self.seen, sites, self._limits(), index)
        self.factors, share, losses = self.factors * report.factors, 0.0, report.losses
        if (is_reached := report.shares >= 0).any():
            indices, shares, noises = (row[is_reached] for row in report[2:])
            share = shares.sum() / len(shares)
            learned.note_weights(
                noises.sum() / len(noises) - 1 / n, np.count_nonzero(shares) / len(shares)
            )
            usual = indices[indices < self.tuning.plain_index]  # the others say nothing of the rest
            learned.note_index(usual.sum() / len(usual) if len(usual) else self.tuning.plain_index)
        return Staged(members, math.nan, share, n, False), losses

    def _limits(self) -> Array:
        """Of this cycle's own inflation."""
        limits = self.inflation.limits * (1 - self.inflation.held)
        return limits if self.is_smooth is None else np.where(self.is_smooth, np.inf, limits)

    def _guarded(
        self, staged: Staged, losses: Array, coupling: Coupling, effective: float
    ) -> Array:
        """The members once all that the observations do not support has been taken back."""
        members, forecast, tuning = np.ascontiguousarray(staged.members), self.members, self.tuning
        inflation, d, kept = self.inflation, forecast.shape[1], _NONE
        table = self.memory[_GATES] = np.array(self.prior.memory.get(_GATES, np.zeros((4, d))))
        effects = (
            direct_effects(self.prior, inflation.static) if inflation.held.any() else np.zeros(0)
        )
        shares = gates(
            table, coupling, effects, inflation.held, 1 / (effective - 1), constants.packed()
        )
        is_weak = inflation.coupling.min() < tuning.firm
        if self.prior.origin is not None and (is_weak or inflation.held.any()):
            growths = np.where(inflation.held > 0, np.inf, inflation.limits)
            ceilings = np.where(inflation.held > 0, inflation.first_spread, np.inf)
            if (
                self.sites is None
                and staged.weighted_share
                and not self.likelihood.operator.is_linear
            ):
                # Weights can learn from an operator what no correlation shows.
                read = sensitivities(self.likelihood, forecast).any(axis=1) & (
                    inflation.coupling < tuning.firm
                )
                shares[read], growths[read], ceilings[read] = 1.0, np.inf, 2 * ceilings[read]
            if self.is_smooth is not None:
                shares[self.is_smooth], growths[self.is_smooth], losses[self.is_smooth] = (
                    1.0,
                    np.inf,
                    0.0,
                )
            taken = np.ones(d)
            if shares.min() < 1 and not (self.learned.weight_noise < 1e-6 and self._is_linear):
                taken, kept = shares, np.flatnonzero((shares == 0) & (inflation.held > 0))
            weakness = np.maximum(1 - inflation.coupling / tuning.firm, 0.0) * np.where(
                inflation.held > 0, tuning.held_back * shares, 1.0
            )
            hold(members, forecast, taken, tuning.given_back * losses * weakness, growths, ceilings)
        # An affine map keeps the forecast's outliers, so some shape is renewed at each cycle.
        if self.may_mix and not staged.several_modes:
            renew(members, tuning.renewal, kept, self.rng)
        is_rough = np.ones(d, bool) if self.is_smooth is None else ~self.is_smooth
        support(members, forecast, is_rough, tuning.support, tuning.margin)
        return members


def _diagnostics(staged: Staged, is_whole: bool) -> dict[str, float]:
    whole = {
        "effective_size": float(staged.effective_size),
        "several_modes": float(staged.several_modes),
    }
    return {"weighted_share": staged.weighted_share, **(whole if is_whole else {})}
