"""The one place that decides what `localisation = "auto"` stands for."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._geometry.space import HalfWidths
from dafilter._localisation.domains import DomainBatches
from dafilter._localisation.tapers import EVERYWHERE, domains_within
from dafilter._support.arguments import Array
from dafilter._tuning.correlation_taper import BY_PAIR, domains_by_correlation
from dafilter._tuning.learned_localisation import HALF_WIDTH, VERTICAL, has_ample_members, learned

_DIAGNOSTICS = {HALF_WIDTH: "localisation", VERTICAL: "vertical_localisation"}


class Choice(NamedTuple):
    """What "auto" stands for in one analysis: half-widths, a taper by correlation, or neither."""

    half_widths: HalfWidths | None
    is_by_correlation: bool
    learned: dict[str, Array]  # entries for the ensemble's memory

    @property
    def diagnostics(self) -> dict[str, float]:
        known = (key for key in _DIAGNOSTICS if key in self.learned)
        return {_DIAGNOSTICS[key]: float(self.learned[key]) for key in known}


def choose_localisation(
    prior: Ensemble, likelihood: Likelihood, state_size: int | None = None
) -> Choice:
    """Learn from this forecast. Of an augmented prior, the first `state_size` columns are the state."""
    if _needs_none(prior, state_size):
        return Choice(without_taper(prior), False, {})
    return choice_in(learned(prior, likelihood), prior)


def choice_in(memory: Mapping[str, Array], prior: Ensemble) -> Choice:
    """The one that is recorded in a memory. If there is none, nothing had to be learned."""
    across = float(memory.get(HALF_WIDTH, math.inf))
    up = float(memory.get(VERTICAL, math.inf))
    if math.isnan(across):
        return Choice(None, True, dict(memory))
    half_widths: HalfWidths | None = across
    if min(across, up) == math.inf:
        half_widths = without_taper(prior)
    elif VERTICAL in memory:
        half_widths = {"horizontal": across, "vertical": up}
    return Choice(half_widths, False, dict(memory))


def _needs_none(prior: Ensemble, state_size: int | None) -> bool:
    """Whether the sizes alone show that there is nothing to learn."""
    members, columns = prior.members.shape
    if state_size is None:
        return has_ample_members(members, columns) and not without_taper(prior)
    # The further columns follow from the state, so they make it no harder to sample.
    return has_ample_members(members, state_size) or (state_size < members and prior.space is None)


def without_taper(prior: Ensemble) -> HalfWidths | None:
    """The setting for no localisation. A type of observation may still have a reach of its own."""
    if prior.space is not None and prior.space.kinds:
        return EVERYWHERE
    return None


def local_domains(
    prior: Ensemble, likelihood: Likelihood, localisation: HalfWidths | str | None
) -> DomainBatches | None:
    """The local domains of a state, for a step that `localises` itself.

    Args:
        prior, likelihood: as `analyse` was given them.
        localisation: the step's setting: half-widths, "auto", "none" or None.

    Returns:
        Something to iterate over, which gives `LocalDomains` a batch at a time. None if the analysis
        is not to be localised.
    """
    if localisation == "auto":
        if HALF_WIDTH in prior.memory:  # the code around the step has seen this forecast
            choice = choice_in(prior.memory, prior)
        else:
            choice = choose_localisation(prior, likelihood)
        return domains_chosen(prior, likelihood, choice)
    if localisation is None or isinstance(localisation, str):
        localisation = without_taper(prior)
    if localisation is None:
        return None
    return domains_within(prior, likelihood, localisation)


def domains_chosen(prior: Ensemble, likelihood: Likelihood, choice: Choice) -> DomainBatches | None:
    if choice.is_by_correlation:
        return domains_by_correlation(prior, likelihood, choice.learned.get(BY_PAIR))
    return local_domains(prior, likelihood, choice.half_widths)
