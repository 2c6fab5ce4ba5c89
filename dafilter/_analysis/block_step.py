"""Steps in two phases: one sees the predictions once, and the other updates any block of the state."""

from __future__ import annotations

import contextvars
import copy
import functools
import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._localisation.blocks import update_by_blocks
from dafilter._localisation.domains import DomainBatches, LocalDomains
from dafilter._localisation.reports import Report, averaged
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError
from dafilter._tuning.auto import local_domains


class BlockStep(AnalysisStep):
    """An update in two phases. A subclass writes `prepare` and `apply`.

    `prepare` sees the predicted observations, once. `apply` updates a block of the state from that
    alone. So the step is localised in threads, and runs on Dask's chunks and on files that are too
    large for memory, with no more code.

    A subclass may also write an `analyse` that calls `super().analyse`. That is called once for the
    whole state, or once for each tile of it, and keeps all of this.

    Attributes:
        needs_whole_state: without localisation it cannot go by blocks, but needs `analyse_whole`.
    """

    updates_in_place = True
    needs_whole_state: bool = False
    _prepared: Prepared | None = None  # the first phase, if it has been made for all tiles

    @abstractmethod
    def prepare(self, predictions: Predictions, rng: np.random.Generator) -> Preparation | None:
        """Do all that depends on the observations and not on the state.

        Args:
            predictions: a `Predictions`.
            rng: the only source of random numbers. `apply` has none.

        Returns:
            A `Preparation`. Or None, for a case that only `analyse_whole` covers: under localisation,
            that is then called for each local domain.
        """

    @abstractmethod
    def apply(self, prepared: Preparation, block: Array, domains: LocalDomains | None) -> Analysis:
        """Update some columns of the members.

        It may be called from several threads or processes, and again for the same block. So it
        changes nothing but `block`, and no domain's result depends on what else is in the block.

        Args:
            prepared: what `prepare` returned.
            block: (N, columns), which it may overwrite.
            domains: the block's `LocalDomains`, or None if the analysis is not localised.

        Returns:
            An `Analysis` of the block. Its diagnostics are averaged over the blocks. Each is a
            number, or an array such as one with a number for each domain.
        """

    def analyse_whole(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        """The update of a whole state in memory. By default it is `prepare`, and then `apply`.

        Write it where there is a shortcut, or where `prepare` may return None.

        Args:
            prior, likelihood, rng: as for `analyse`.

        Returns:
            An `Analysis`.
        """
        analysis = _by_phases(self, prior, likelihood, _own_domains(self, prior, likelihood), rng)
        if analysis is None:
            raise InputError(
                f"{type(self).__name__}.prepare returned None. Return a Preparation, or write "
                "`analyse_whole` for this case."
            )
        return analysis

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        request = _REQUEST.get()
        if request is None or request.step is not self:
            return self.analyse_whole(prior, likelihood, rng)
        return request.answered(prior, likelihood, rng)


class Prepared(NamedTuple):
    """A first phase that has been made beforehand."""

    preparation: Preparation
    rng_state: Mapping[str, Any]  # after it, so that later draws are those of an analysis in memory


def with_preparation(step: BlockStep, prepared: Prepared) -> BlockStep:
    """A copy that skips its first phase."""
    ready = copy.copy(step)
    ready._prepared = prepared
    return ready


def has_only_phases(step: AnalysisStep) -> bool:
    """Whether `analyse` is nothing but `prepare` and `apply`, so that they may be called apart."""
    return getattr(step.analyse, "__func__", None) is BlockStep.analyse


def reaches_phases(step: AnalysisStep) -> bool:
    """Whether every `analyse` that a subclass has written hands on to `BlockStep.analyse`.

    One that does not is a filter of its own, which must be localised from outside as any other is.
    """
    if has_only_phases(step):
        return True
    if not isinstance(step, BlockStep) or "analyse" in vars(step):
        return False
    bases = type(step).__mro__
    subclasses = bases[: bases.index(BlockStep)]
    return all(_calls_super(vars(cls)["analyse"]) for cls in subclasses if "analyse" in vars(cls))


def _calls_super(method: Any) -> bool:
    code = getattr(inspect.unwrap(method), "__code__", None)
    return code is not None and {"super", "analyse"} <= set(code.co_names)


def analyse_by_blocks(
    step: AnalysisStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    domains: DomainBatches | None,
    rng: np.random.Generator,
) -> Analysis | None:
    """The analysis by the two phases. None, with `rng` as it was, if they do not cover this case."""
    if not isinstance(step, BlockStep) or not reaches_phases(step):
        return None
    if step.localises:
        domains = _own_domains(step, prior, likelihood)
    if has_only_phases(step):
        return _by_phases(step, prior, likelihood, domains, rng)
    # A subclass's `analyse` must be called, and its signature has no place for the domains.
    request = _Request(step, domains, prior.members.shape[1], _count_of(likelihood, step))
    rng_state = rng.bit_generator.state
    token = _REQUEST.set(request)
    try:
        analysis = step.analyse(prior, likelihood, rng)
        if request.is_answered:
            return analysis
    except _NotCovered:
        pass
    finally:
        _REQUEST.reset(token)
    rng.bit_generator.state = rng_state
    return None


class _NotCovered(BaseException):
    """Leaves a subclass's `analyse`, past any `except Exception` of its own."""


@dataclass
class _Request:
    """The driver wants this step's phases, on domains made for a problem of these sizes."""

    step: BlockStep
    domains: DomainBatches | None
    components: int
    observations: int
    is_answered: bool = False

    def answered(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        sizes = prior.members.shape[1], _count_of(likelihood, self.step)
        if self.domains is not None and sizes != (self.components, self.observations):
            raise _NotCovered  # the subclass has made another problem, which these domains do not fit
        analysis = _by_phases(self.step, prior, likelihood, self.domains, rng)
        if analysis is None:
            raise _NotCovered
        self.is_answered = True
        return analysis


_REQUEST = contextvars.ContextVar[_Request | None]("request", default=None)


def _count_of(likelihood: LikelihoodLike, step: AnalysisStep) -> int:
    return len(require_likelihood(likelihood, step).y)


def _own_domains(
    step: BlockStep, prior: Ensemble, likelihood: LikelihoodLike
) -> DomainBatches | None:
    if not step.localises:
        return None
    return local_domains(prior, require_likelihood(likelihood, step), step.localisation)


def first_phase(
    step: BlockStep, predictions: Predictions, rng: np.random.Generator
) -> Preparation | None:
    """`prepare`, with its result checked."""
    preparation = step.prepare(predictions, rng)
    if preparation is None:
        return None
    name = type(step).__name__
    if not isinstance(preparation, Preparation):
        raise InputError(f"{name}.prepare must return a Preparation, not {preparation!r:.60}.")
    for key, table in preparation.by_observation.items():
        if len(table) != len(predictions.y):
            raise InputError(
                f"{name} prepared {key!r} with {len(table)} rows for {len(predictions.y)} "
                "observations. Give a row for each, as in residuals.T, or put it in `shared`."
            )
    return preparation


def _by_phases(
    step: BlockStep,
    prior: Ensemble,
    likelihood: LikelihoodLike,
    domains: DomainBatches | None,
    rng: np.random.Generator,
) -> Analysis | None:
    if step._prepared is None:
        predictions = Predictions(prior, require_likelihood(likelihood, step), domains is not None)
        preparation = first_phase(step, predictions, rng)
    else:
        preparation = step._prepared.preparation
        rng.bit_generator.state = step._prepared.rng_state
    if preparation is None:
        return None
    update = functools.partial(_second_phase, step, preparation)
    members = writable(prior)
    if domains is None:
        members, of_block = update(members, None)
        diagnostics = averaged([Report(of_block, 1)])
    else:
        diagnostics = update_by_blocks(update, members, domains, preparation.seconds)
    posterior = Ensemble(members, memory=preparation.memory)
    return Analysis(posterior, preparation.log_evidence, {**preparation.diagnostics, **diagnostics})


def _second_phase(
    step: BlockStep, preparation: Preparation, block: Array, domains: LocalDomains | None
) -> tuple[Array, Mapping[str, float]]:
    """`apply`, with its result checked."""
    analysis = step.apply(preparation, block, domains)
    name = type(step).__name__
    if not (isinstance(analysis, Analysis) and isinstance(analysis.ensemble, Ensemble)):
        raise InputError(f"{name}.apply must return Analysis(Ensemble(block)).")
    updated = analysis.ensemble
    if updated.members.shape != block.shape:
        raise InputError(
            f"{name}.apply returned shape {updated.members.shape}. Keep the block's, {block.shape}."
        )
    if updated.log_weights is not None or updated.memory:
        raise InputError(
            f"{name}.apply returned weights or a memory, which one block cannot decide. Return the "
            "memory from `prepare`; a filter that weights its members writes `analyse`."
        )
    return updated.members, analysis.diagnostics
