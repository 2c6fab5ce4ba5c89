"""The exceptions that users meet. Each message names the cause and the remedy."""

import difflib
from collections.abc import Collection, Iterable


class DafilterError(Exception):
    """Base of every error that dafilter raises on purpose."""


class InputError(DafilterError, ValueError):
    """An argument, a case file or a data file cannot be used as given."""


class NothingObservedError(InputError):
    """A source of observations holds none, which an analysis may be told to accept."""


class ModelError(DafilterError, RuntimeError):
    """A model or an operator failed, or returned something unusable."""


class DivergenceError(DafilterError, RuntimeError):
    """The ensemble stopped being finite."""


class StorageError(DafilterError, OSError):
    """A result or a checkpoint cannot be written or read."""


class BusyError(StorageError):
    """Another process is writing the output just now."""


class DafilterWarning(UserWarning):
    """The run goes on, but something deserves a look."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = sorted(map(str, known))
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    nearest = [choice for choice in folded if choice.endswith(f".{name}")] or nearest
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Known: {listing(choices, 20) or 'none'}.")


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    if strangers := [name for name in names if name not in known]:
        raise unknown(kind, strangers[0], known)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, cut short so that a message stays a line long."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
