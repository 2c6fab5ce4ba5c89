"""Warn of the keys that a case states, but that cannot act in it."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from dafilter._casefile import source
from dafilter._support.errors import DafilterWarning, listing

_OF_A_RUN = (
    "filter",
    "output",
    "forecast",
    "window",
    "replace_failed",
    "twin.burn_in",
    "prior.method",
    "learn_until",
    "learn_passes",
)
_OF_OTHER_COMMAND = {"run": ("calibration",), "calibrate": _OF_A_RUN}
_OTHER_COMMAND = {"run": "calibrate", "calibrate": "run"}


def warn_of_keys(keys: Collection[str], reason: str) -> None:
    """`reason` completes the sentence "… has no effect"."""
    if keys:
        verb, pronoun = ("has", "it") if len(keys) == 1 else ("have", "them")
        message = f"{listing(keys)} {verb} no effect {reason}. Remove {pronoun}."
        warnings.warn(message, DafilterWarning, stacklevel=3)


def warn_if_stated(table: Any, name: str, keys: Iterable[str], reason: str) -> None:
    """Of these `keys` of the validated `table` that is called `name`, those that the user wrote."""
    stated = [key for key in keys if key in table.model_fields_set]
    warn_of_keys([f"{name}.{key}" for key in stated if getattr(table, key) is not None], reason)


def warn_of_other_command(
    content: Mapping[str, Any], settings: Collection[str], command: str
) -> None:
    """One file may serve both `run` and `calibrate`, but a setting is meant for the command in hand."""
    other = _OTHER_COMMAND[command]
    found = []
    for key in _OF_OTHER_COMMAND[command]:
        if key in ("filter", "prior.method") and _has_filter_likelihood(content):
            continue
        asked = [dotted for dotted in settings if f"{dotted}.".startswith(f"{key}.")]
        if not asked and other not in source.commands_for(content) and _is_in(content, key):
            asked = [key]
        found += asked
    warn_of_keys(found, f"in 'dafilter {command}', only in 'dafilter {other}'")


def _has_filter_likelihood(content: Mapping[str, Any]) -> bool:
    return (
        _is_in(content, "calibration.likelihood")
        and content["calibration"]["likelihood"] == "filter"
    )


def _is_in(content: Any, dotted: str) -> bool:
    for name in dotted.split("."):
        if not isinstance(content, Mapping) or name not in content:
            return False
        content = content[name]
    return True
