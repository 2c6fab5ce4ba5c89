"""What the default filter asks of the code around it, beyond what any step gets."""

import copy
from typing import TypeVar

from dafilter._core.space import HalfWidths
from dafilter._core.step import AnalysisStep

Step = TypeVar("Step", bound=AnalysisStep)


class SelfTuningStep(AnalysisStep):
    """A step that is no published method, so that its input may be improved too.

    Its additive model noise is drawn exactly, members on a bound stay a mass there, and it learns
    its localisation unless it is told otherwise.
    """

    localisation = "auto"
    _may_mix = True  # false for a model with hidden state

    def _localisation_from(self, given: HalfWidths | str | None) -> HalfWidths | str | None:
        return "auto" if given is None else given


def localisation_of(step: AnalysisStep) -> HalfWidths | str | None:
    """A half-width, "auto", or None."""
    return None if step.localisation == "none" else step.localisation


def localised_by(step: Step, localisation: HalfWidths | str | None) -> Step:
    changed = copy.copy(step)
    changed.localisation = localisation
    return changed


def without_mixing(step: Step) -> Step:
    """The same, but leaving each member in its row, where its hidden state is."""
    changed = copy.copy(step)
    changed.rotate, changed.rejuvenation = False, 0.0
    if isinstance(changed, SelfTuningStep):
        changed._may_mix = False
    return changed
