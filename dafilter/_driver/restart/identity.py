"""Whether a run has the settings and the code of the one that it is to continue."""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from dafilter._core.forcing import Forcing
from dafilter._core.model import ForecastModel
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree
from dafilter._support.errors import InputError, listing
from dafilter._support.settings import describe

_WITHOUT_EFFECT = re.compile(
    r"twin\.(cycles|burn_in)|prior\.(file|time)|(?!parameters\.).*\.(folder|workers|timeout|processes)"
)
REMEDY = "Undo the change, or start afresh with another output or --overwrite."


def in_effect(whole: ForecastModel, layout: Layout | None = None) -> Tree:
    """What decides a model's forecasts and where they lie, however it was set."""
    model = inner_model(whole)
    layout = layout or Layout(whole)
    forcing = model.forcing
    space = layout.space
    components: Any = layout.names
    if layout.size > 20:  # too many to list in each result
        components = hashlib.sha256(repr(layout.names).encode()).hexdigest()[:8]
    plain = {
        key: getattr(model, key, None)
        for key in ("dt", "noise", "continuous_noise", "noise_length")
    }
    return {
        "parameters": dict(model.parameters),
        "stepping": {key: x for key, x in plain.items() if not callable(x)},
        "components": components,
        "forcing": isinstance(forcing, Forcing)
        and {"interpolation": forcing.interpolation, "names": list(forcing.series)},
        "perturb": str([tuple(perturbation) for perturbation in layout.perturbations]),
        "periodic_range": str(model.periodic_range),
        "constant_sum": str(model.constant_sum),
        "whole_numbers": str(model.whole_numbers),
        "positions": space
        and {
            "of_state": space.positions[:, :2] if space.radius else space.positions,
            "period": space.period,
            "radius": space.radius,
        },
    }


def identity(header: Tree, with_start: bool) -> Tree:
    """What two runs must share for one to continue the other."""
    attributes = header["attributes"]
    settings = json.loads(attributes["settings"])
    case = json.loads(attributes.get("case", "{}"))
    sensors = header["coordinates"].get("sensor_name", {}).get("values", ())
    return {
        "seed": attributes["seed"],
        "twin": case.get("twin", {}),
        "window": None,
        "leads": None,
        **settings,
        "prior": case.get("prior", {}) | settings["prior"],
        "start": settings["prior"]["time"] if with_start else None,
        "sensors": [str(name) for name in sensors],
    }


def require_same(stored: Any, now: Any, source: object) -> None:
    """Refuse two descriptions that differ, naming where."""
    changes = differences(stored, now)
    if changes:
        raise InputError(f"Cannot continue {source}: {listing(changes, 3)}. {REMEDY}")


def differences(stored: Any, now: Any) -> list[str]:
    before = dict(_leaves(stored))
    after = dict(_leaves(json.loads(json.dumps(describe(now)))))
    for key in [key for key in before if key.startswith("model.") and key in after]:
        before.pop(key.replace("model", "parameters", 1), None)  # so that it is named once
    # In files from before `in_effect`, the default filter has None for its "auto" or "none".
    key = "filter.localisation"
    if "stepping" not in before and before.get(key) is None and after.get(key) in ("auto", "none"):
        before.pop(key, None)
    # The case's keys decide a smooth prior, whose last bits differ from one processor to another.
    if "prior.length" in before and "prior.length" in after:
        before.pop("prior.checksum", None)
    # A key that only one side has was added by a later release, so it counts as no change.
    return [
        _difference(key, before[key], after[key])
        for key in before
        if key in after and before[key] != after[key]
    ]


def _difference(key: str, before: Any, after: Any) -> str:
    """Of two lists, the first entry that differs is shown, since a long list would be cut off."""
    is_long = max(len(repr(before)), len(repr(after))) > 50
    if is_long and isinstance(before, list) and isinstance(after, list):
        if len(before) != len(after):
            return f"{key} had {len(before)} entries and now has {len(after)}"
        first = next(k for k in range(len(before)) if before[k] != after[k])
        return _difference(f"{key}[{first}]", before[first], after[first])
    if isinstance(before, dict) and isinstance(after, dict):
        for name in before:
            if name in after and before[name] != after[name]:
                return _difference(f"{key}.{name}", before[name], after[name])
    if is_long and isinstance(before, str) and isinstance(after, str):
        shared = 0
        while before[shared : shared + 1] == after[shared : shared + 1]:
            shared += 1
        if shared > 30:
            before = "…" + before[shared - 20 :]
            after = "…" + after[shared - 20 :]
    return f"{key} was {before!r:.50} and is now {after!r:.50}"


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(node, dict):
        yield path, node
        return
    yield path, str(node.get("class", "a table")).lstrip("_")
    for key, value in node.items():
        if key == "file" and isinstance(value, str):  # a case may have been moved
            value = PurePath(value).name
        inner = f"{path}.{key}".lstrip(".")
        if key != "class" and not _WITHOUT_EFFECT.fullmatch(inner):
            yield from _leaves(value, inner)
