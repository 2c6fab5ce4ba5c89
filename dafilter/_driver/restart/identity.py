"""Whether a run has the settings and the code of the one that it is to continue."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

from dafilter._core.model import ForecastModel
from dafilter._storage.archive import Tree
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.settings import describe

_WITHOUT_EFFECT = ("folder", "workers", "timeout", "cycles", "burn_in", "file", "time")
REMEDY = "Undo the change, or start afresh with another output or --overwrite."


def identity(header: Tree, with_start: bool) -> Tree:
    """What two runs must share for one to continue the other."""
    attributes = header["attributes"]
    settings = json.loads(attributes["settings"])
    case = json.loads(attributes.get("case", "{}"))
    sensors = header["coordinates"].get("sensor_name", {}).get("values", ())
    return {
        "seed": attributes["seed"],
        "twin": case.get("twin", {}),
        **settings,
        "prior": case.get("prior", {}) | settings["prior"],
        "start": settings["prior"]["time"] if with_start else None,
        "sensors": [str(name) for name in sensors],
    }


def require_same(stored: Any, now: Any, source: object) -> None:
    """Refuse two descriptions that differ, naming where."""
    before, after = dict(_leaves(stored)), dict(_leaves(json.loads(json.dumps(describe(now)))))
    # A key that only one side has was added by a later release, so it counts as no change.
    changes = [
        f"{key} was {before[key]!r:.50} and is now {after[key]!r:.50}"
        for key in before
        if key in after
        and before[key] != after[key]
        and not _is_renamed(key, before[key], after[key])
    ]
    if changes:
        raise InputError(f"Cannot continue {source}: {listing(changes, 3)}. {REMEDY}")


def _is_renamed(key: str, before: Any, after: Any) -> bool:
    """The default filter of format 1 stored None where it now has "auto" or "none"."""
    return key == "filter.localisation" and before is None and after in ("auto", "none")


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(node, dict):
        yield path, node
        return
    yield path, node.get("class", "a table")
    for key, value in node.items():
        if key not in _WITHOUT_EFFECT and key != "class":
            yield from _leaves(value, f"{path}.{key}".lstrip("."))


def check_fingerprints(stored: Tree, now: Tree, model: ForecastModel, source: object) -> None:
    stored = now | stored  # an older checkpoint has fewer
    if now["forcing"] != stored["forcing"]:
        raise InputError(
            f"Cannot continue {source}: the forcing of its past has changed or been cut. {REMEDY}"
        )
    concerns = {
        "The model's code has changed since the checkpoint": now["code"] != stored["code"],
        "The operator's code has changed since the checkpoint": now["operator"]
        != stored["operator"],
        "The model's hidden state was not saved, so it is spun up anew": model.has_hidden_state,
    }
    for concern in (text for text, applies in concerns.items() if applies):
        message = f"{concern}. The result may differ from that of an unbroken run."
        warnings.warn(message, DafilterWarning, stacklevel=2)
