"""The analysis interface."""

from __future__ import annotations

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypedDict, TypeVar

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike
from dafilter._geometry.space import HalfWidths, as_half_widths
from dafilter._support.arguments import Array, Indices, as_choice, as_flag, as_number
from dafilter._support.settings import Configured

Step = TypeVar("Step", bound="AnalysisStep")


@dataclass(eq=False)
class Analysis:
    """The result of one Bayesian update.

    Attributes:
        ensemble: the posterior.
        log_evidence: the step's estimate of log p(y | earlier observations). Left out, it is
            estimated from the prior ensemble.
        diagnostics: the step's own numbers. Each becomes a variable of the output.
        parents: (N,), from a step that resamples: the row of the prior that each member is a copy of.
            A model's hidden state is copied likewise.
    """

    ensemble: Ensemble
    log_evidence: float = math.nan
    diagnostics: dict[str, float] = field(default_factory=dict)
    parents: Indices | None = None


class Adjustments(TypedDict, total=False):
    """The arguments that every step takes."""

    inflation: float | str
    rotate: bool
    relaxation: float
    rejuvenation: float
    localisation: HalfWidths | str | None
    take_back: bool | None


class AnalysisStep(Configured, ABC):
    """One Bayesian update. A subclass writes `analyse`, and keeps no state between calls.

    The attributes say what the step can do, and what it wants of the code around it.

    Attributes:
        takes_weights: `analyse` can use a weighted prior. If not, the prior is resampled first.
        localises: `analyse` applies `localisation` itself. If not, it is called once for each
            position, with the observations near it.
        tapers_by_correlation: it `localises` through `local_domains`, so it can be given "auto"
            where nothing has a position. Otherwise it is then called for each component.
        default_localisation: stands where the user gives none.
        reruns_model: `analyse` wants the prior's `origin` and `rerun`.
        rerun_cycles: how many cycles back that `origin` lies. The states since then follow the
            present one as further columns. The diagnostic `restarted` discards them.
        assimilates: false for a step that leaves the members alone, as all around it then does.
        learns_inflation: it inflates each component by its own factor. Sums that all members
            share are then restored after it, and the spread of logarithms is held in check.
        exact_noise: additive model noise is drawn with exactly its mean and covariance.
        keeps_point_masses: components with many members on a bound reach it as normal scores.
        reads_limits: it asks the operator for `observed_limits`, which then include the model's bounds.
        static_members: states (M, d) of the model that the step holds. When `analyse` is called,
            they have the prior's columns and scale.
        memory_by_component: the keys of its memory whose last axis runs over the components, so
            that they are kept in step when further columns join the state.
        memory_by_member: the keys of its memory whose first axis runs over the members. In a
            forecast's memory, the rows of members that were taken back or replaced are NaN.
        updates_in_place: `analyse` keeps no array that it returns, and does not read the prior's
            members after the update, so large ones need no copy, and may come without their `origin`.
            A subclass that writes another `analyse` must say so again.
        may_mix_members: set to false for a model with hidden state, whose members must each stay
            in their row.
        may_inflate: set to false while the model's noise is being learned. A step that learns its own
            inflation should then leave it out, since it would hide a noise that is too small.
        diagnostic_names: a description of each diagnostic, for the output file.
        remedy: what to tell a user whose analysis is not finite.
    """

    inflation: float | str = 1.0
    rotate: bool = False
    relaxation: float = 0.0
    rejuvenation: float = 0.0
    localisation: HalfWidths | str | None = None
    take_back: bool = False
    takes_weights: bool = False
    localises: bool = False
    tapers_by_correlation: bool = False
    default_localisation: HalfWidths | str | None = None
    reruns_model: bool = False
    rerun_cycles: int = 1
    assimilates: bool = True
    learns_inflation: bool = False
    exact_noise: bool = False
    keeps_point_masses: bool = False
    reads_limits: bool = False
    static_members: Array | None = None
    memory_by_component: Sequence[str] = ()
    memory_by_member: Sequence[str] = ()
    updates_in_place: bool = False
    may_mix_members: bool = True
    may_inflate: bool = True
    remedy: str = "Check the forecast for a runaway member, or use more members."
    diagnostic_names: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self,
        *,
        inflation: float | str = 1.0,
        rotate: bool = False,
        relaxation: float = 0.0,
        rejuvenation: float = 0.0,
        localisation: HalfWidths | str | None = None,
        take_back: bool | None = None,
    ) -> None:
        """`update` and the cycle driver apply these adjustments to whatever `analyse` returns.

        Args:
            inflation: multiplies the analysis anomalies. "adaptive" learns a factor for each
                component from the innovations, and applies it to the forecast.
            relaxation: moves each component's spread this share of the way back to the forecast's
                (Whitaker and Hamill 2012).
            rejuvenation: j; the anomalies become √(1 − j²) of themselves plus j times fresh noise,
                keeping their mean and covariance. At 1 it is `rotate`.
            rotate: mixes the members by a random rotation that keeps their mean and covariance.
            localisation: how far an observation reaches: a half-width, a table of them by direction,
                "auto" or "none". See docs/localisation.md.
            take_back: if the model fails for a member because of the filter's increments, the member
                loses some of its increment or is replaced, and the forecast is made again. It is
                off unless given, for every filter but `AnchoredKME`.
        """
        if isinstance(inflation, str):
            self.inflation = as_choice(inflation, "inflation", ["adaptive"])
        else:
            self.inflation = as_number(inflation, "inflation", above=0)
        self.relaxation = as_number(relaxation, "relaxation", least=0, most=1)
        self.rejuvenation = as_number(rejuvenation, "rejuvenation", least=0, most=1)
        self.rotate = as_flag(rotate, "rotate")
        if isinstance(localisation, str):
            as_choice(localisation, "localisation", ["auto", "none"])
        elif localisation is not None:
            localisation = as_half_widths(localisation)
        if localisation is None:
            localisation = self.default_localisation
        elif localisation == "none" and self.default_localisation is None:
            localisation = None  # both mean the same here, and a result records only one of them
        self.localisation = localisation
        if take_back is None:
            take_back = self.take_back  # the class's own default
        self.take_back = as_flag(take_back, "take_back")

    @abstractmethod
    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        """Turn the prior into the posterior.

        Args:
            prior: an `Ensemble`. Leave it unchanged.
            likelihood: of the observations at this time. Called with members (N, d), it gives their
                negative log-likelihoods (N,).
            rng: the only source of random numbers.

        Returns:
            An `Analysis`.
        """

    def update_by_residuals(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        """Optional: what `analyse` does without localisation, if that needs only the residuals.

        Small plain runs then call this in its place, which is several times as fast. So it must give
        the same numbers, and have no other effect. A subclass that changes the analysis writes it anew.

        Args:
            members: (N, d), of equal weight. Leave them unchanged.
            residuals: (N, p), as from `Likelihood.residuals`.
            rng: the only source of random numbers.

        Returns:
            New members, the log evidence before the residuals' constant is taken off, and diagnostics.
        """
        raise NotImplementedError


class PassiveStep(AnalysisStep):
    """Leaves the members as they are."""

    assimilates = False

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        return Analysis(Ensemble(prior.members.copy(), prior.log_weights))


def localisation_of(step: AnalysisStep) -> HalfWidths | str | None:
    """A half-width, "auto", or None."""
    return None if step.localisation == "none" else step.localisation


def copy_of(step: Step) -> Step:
    """`copy.copy`, which for a plain class takes as long as a small analysis."""
    state = step.__getstate__()
    if type(state) is not dict or hasattr(step, "__copy__") or hasattr(step, "__setstate__"):
        return copy.copy(step)
    other = object.__new__(type(step))
    vars(other).update(state)
    return other


def localised_by(step: Step, localisation: HalfWidths | str | None) -> Step:
    changed = copy_of(step)
    changed.localisation = localisation
    return changed


def without_mixing(step: Step) -> Step:
    """A copy that leaves each member in its row, where its hidden state is."""
    changed = copy.copy(step)
    changed.rotate = False
    changed.rejuvenation = 0.0
    changed.may_mix_members = False
    return changed


def has_learned_inflation(step: AnalysisStep) -> bool:
    """Whether the step, or the code around it, learns a factor for each component."""
    return step.learns_inflation or step.inflation == "adaptive"


def works_in_place(step: AnalysisStep) -> bool:
    """Whether `updates_in_place` is set, and was said of the very `analyse` that will be called."""
    if not step.updates_in_place:
        return False
    return "updates_in_place" in vars(step) or _holds_for(step, "updates_in_place", ("analyse",))


def updates_by_residuals(step: AnalysisStep) -> bool:
    """Whether it has `update_by_residuals`, written for the very analysis that it would make."""
    if type(step).update_by_residuals is AnalysisStep.update_by_residuals:
        return False
    return _holds_for(step, "update_by_residuals", ("analyse", "analyse_whole", "prepare", "apply"))


def _holds_for(step: AnalysisStep, promise: str, methods: tuple[str, ...]) -> bool:
    """Whether the class that made a promise about these methods has the ones that the step will run."""
    author = _author_of(type(step), promise)
    for name in methods:
        method = getattr(step, name, None)
        if getattr(method, "__func__", method) is not getattr(author, name, None):
            return False
    return True


@functools.lru_cache(maxsize=64)
def _author_of(kind: type, name: str) -> type:
    return next(base for base in kind.__mro__ if name in vars(base))
