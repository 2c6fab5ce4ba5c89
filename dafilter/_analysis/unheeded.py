"""Point out a setting that a user's filter accepts, but that would have no effect."""

import inspect
import warnings

from dafilter._analysis.block_step import BlockStep, reaches_phases
from dafilter._core.step import Adjustments, AnalysisStep, localisation_of
from dafilter._support.errors import DafilterWarning, listing
from dafilter._support.settings import keywords_given


def warn_of_unheeded_settings(step: AnalysisStep) -> None:
    name = type(step).__name__
    dropped = _dropped_adjustments(step)
    if dropped:
        message = (
            f"{name} was given {listing(dropped)}, but did not pass that on, so it has no effect. "
            "Call super().__init__(**adjustments) in its __init__."
        )
        warnings.warn(message, DafilterWarning, stacklevel=4)
    if _has_lost_its_localisation(step):
        message = (
            f"{name} inherits `localises = True`, but its own `analyse` does not use `localisation`. "
            "Set `localises = False` in the class to have it localised from outside, or True if it "
            "does localise."
        )
        warnings.warn(message, DafilterWarning, stacklevel=4)


def _dropped_adjustments(step: AnalysisStep) -> list[str]:
    """Those that went into a `**keywords`, and left the attribute at its default."""
    if not step.assimilates:  # the open loop ignores them on purpose
        return []
    keywords = keywords_given(step)
    names = sorted(keywords.keys() & Adjustments.__annotations__.keys())
    if not names:
        return []
    named = inspect.signature(type(step).__init__).parameters
    dropped = []
    for name in names:
        default = getattr(AnalysisStep, name)
        is_asked = name not in named and keywords[name] not in (default, "none", None)
        if is_asked and getattr(step, name) == default:
            dropped.append(name)
    return dropped


def _has_lost_its_localisation(step: AnalysisStep) -> bool:
    """Whether a subclass has replaced the `analyse` of which `localises` was said."""
    if not (isinstance(step, BlockStep) and step.localises and localisation_of(step)):
        return False
    if reaches_phases(step) or "localises" in vars(step):
        return False
    for cls in type(step).__mro__:
        if "localises" in vars(cls):
            return False
        if "analyse" in vars(cls):
            code = getattr(inspect.unwrap(vars(cls)["analyse"]), "__code__", None)
            # A call of any other `analyse` may well be of one that localises.
            return code is not None and not {"localisation", "analyse"} & set(code.co_names)
    return False
