"""What has been learned, as a result stores it and as a later run takes it up.

The attribute `learning` is the `Learned` as JSON, and `correction` is the stored correction.
"""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from dafilter._core.auto import unsized_parts
from dafilter._core.model import ForecastModel
from dafilter._driver.filtering import Filtering
from dafilter._driver.learning.first_guess import Readings
from dafilter._driver.learning.maximum import Maximum
from dafilter._driver.learning.sizes import (
    ERROR,
    Elements,
    Group,
    Values,
    noises_of,
    sized,
    sized_model,
)
from dafilter._driver.learning.trials import corrected_by
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._storage.archive import Tree
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError, StorageError, listing
from dafilter._support.registry import registered_name

FORMAT = 1
_ROUGH = 1.0  # a scatter of the log evidence that hides what the record can tell
_MOST_LISTED = 12


@dataclasses.dataclass
class Learned:
    """The outcome of the passes.

    Attributes:
        until: the model time of the last observation that was learned from.
        asked: `learn_until` and `learn_passes` as they were given.
        sizes: for each group, its "target", "label", typical "value" and the "log_error" of that.
        by_name, by_kind: target → the sizes of single components or sensors; and of the others.
        lines: for each table of a case, the keys that would give these sizes.
        verdicts: the kind, the finding and the remedy of each.
        judged: how the correction did on later cycles, if one was sought.
    """

    until: float
    asked: dict[str, Any]
    passes: int = 0
    sizes: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    by_name: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    by_kind: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    lines: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    verdicts: list[list[str]] = dataclasses.field(default_factory=list)
    judged: dict[str, Any] | None = None
    correction: str = ""

    @classmethod
    def stored_in(cls, header: Tree) -> Learned | None:
        attributes = header["attributes"]
        if "learning" not in attributes:
            return None
        fields = json.loads(attributes["learning"])
        if fields.pop("format") > FORMAT:
            raise StorageError("That result is from a later release. Upgrade dafilter.")
        return cls(**fields, correction=attributes.get("correction", ""))

    def note_sizes(
        self, filtering: Filtering, elements: dict[str, Elements], values: Values, found: Maximum
    ) -> None:
        groups = [group for own in elements.values() for group in own.groups]
        for group, error in zip(groups, found.errors.tolist(), strict=True):
            sizes = values[group.target][group.indices]
            entry = {"target": group.target, "label": group.label, "value": _typical(sizes)}
            self.sizes.append(entry | {"log_error": error, "what": _name_of(group, filtering)})
        for target, own in elements.items():
            self.by_name[target], self.by_kind[target] = _tables(own, values[target])
        self.lines = _lines(filtering, values)
        self.verdicts += _verdicts(self.sizes, found)

    def values(self, elements: dict[str, Elements]) -> Values:
        """A sensor that has joined since gets the size of its kind."""
        values = {}
        for target, own in elements.items():
            by_name, by_kind = self.by_name.get(target, {}), self.by_kind.get(target, {})
            sizes = np.ones(len(own.names))
            for k in np.flatnonzero(own.is_auto).tolist():
                size = by_name.get(own.names[k], by_kind.get(own.kinds[k]))
                if size is None:
                    raise InputError(
                        f'The {target} of {own.names[k]} is "auto", but the stored run did not learn '
                        "it. Give a number, or start afresh with another output or --overwrite."
                    )
                sizes[k] = size
            values[target] = sizes
        return values

    def described(
        self, header: Tree, filtering: Filtering, elements: dict[str, Elements], layout: Layout
    ) -> Tree:
        """The `header` of the run with all this in it."""
        fields = {"format": FORMAT, **dataclasses.asdict(self)}
        correction = fields.pop("correction")
        attributes = {"learning": json.dumps(fields)}
        if correction:
            attributes["correction"] = correction
        constants = {}
        values = self.values(elements)
        model = inner_model(sized(filtering, values).model)
        for target, own in elements.items():
            errors = self._log_errors(target, own)
            if target == ERROR:
                law = filtering.observations.error
                assert law is not None
                readings = Readings(filtering.observations, own)
                sizes, above, below = (
                    readings.variances_with(law, values[target] * np.exp(shift))
                    for shift in (0.0, 1e-3, -1e-3)
                )
                is_fixed = filtering.observations.sensors is None and filtering.window is None
                name, along = "learned_error_variance", "obs" if is_fixed else "sensor"
                meaning = "variance of the error, at the sensor's mean reading"
                deviations = abs(above - below) / 2e-3 * errors
            else:
                name, along = f"learned_{target}", "state"
                meaning = "variance of the model's noise, per unit of model time"
                extra = (0, layout.size - layout.own)
                sizes = np.pad(np.broadcast_to(getattr(model, target), layout.own), extra)
                if layout.is_masked is not None:
                    sizes = sizes * ~layout.is_masked
                deviations = sizes * np.pad(errors, extra)
            constants[name] = _constant(along, sizes, meaning)
            constants[f"{name}_sd"] = _constant(along, deviations, f"standard error of {name}")
        return header | {"attributes": header["attributes"] | attributes, "constants": constants}

    def _log_errors(self, target: str, elements: Elements) -> Array:
        stored = {x["label"]: x["log_error"] for x in self.sizes if x["target"] == target}
        errors = np.zeros(len(elements.names))
        for group in elements.groups:
            errors[group.indices] = stored.get(group.label, np.nan)
        return errors


def model_as_in(header: Tree, model: ForecastModel) -> ForecastModel:
    """With the noise and the correction that a stored run has learned for it, if any."""
    learned = Learned.stored_in(header)
    if learned is None:
        return model
    model = sized_model(model, learned.values(noises_of(model, Layout(model))))
    return corrected_by(model, learned.correction)


def _constant(dimension: str, values: Array, long_name: str) -> Tree:
    return {"dimension": dimension, "values": values, "attributes": {"long_name": long_name}}


def _typical(sizes: Array) -> float:
    return float(sizes[0] if (sizes == sizes[0]).all() else np.exp(np.log(sizes).mean()))


def _tables(elements: Elements, sizes: Array) -> tuple[dict[str, float], dict[str, float]]:
    of_kinds: dict[str, list[int]] = {}
    for k in np.flatnonzero(elements.is_auto).tolist():
        of_kinds.setdefault(elements.kinds[k], []).append(k)
    by_kind = {kind: _typical(sizes[own]) for kind, own in of_kinds.items()}
    differing = (k for kind, own in of_kinds.items() for k in own if sizes[k] != by_kind[kind])
    return {elements.names[k]: float(sizes[k]) for k in differing}, by_kind


def _name_of(group: Group, filtering: Filtering) -> str:
    if group.target != ERROR:
        return f"{group.target.replace('_', ' ')} of {group.label}"
    observations = filtering.observations
    assert observations.error is not None
    parts = unsized_parts(observations.error, np.arange(observations.size))
    argument = next(law.argument for law, sensors in parts if group.indices[0] in sensors)
    return f"error {argument} of {group.label}"


def _lines(filtering: Filtering, values: Values) -> dict[str, list[str]]:
    model = inner_model(sized(filtering, values).model)
    lines = []
    noises = [_line(key, getattr(model, key), f"learned_{key}") for key in values if key != ERROR]
    observations = filtering.observations
    assert observations.error is not None
    for law, sensors in unsized_parts(observations.error, np.arange(observations.size)):
        sizes = np.where(np.isnan(law.given), values[ERROR][sensors], law.given)
        keys = [f'name = "{registered_name("error law", law.kind)}"']
        keys += [
            f"{key} = {json.dumps(x, default=list)}"
            for key, x in law.settings.items()
            if key != law.argument
        ]
        size = _line(law.argument, sizes, "learned_error_variance")
        lines.append(f"error = {{ {', '.join([*keys, size])} }}" if " = " in size else size)
    return {"model": noises, "observations": lines}


def _line(key: str, sizes: Any, variable: str) -> str:
    sizes = np.atleast_1d(sizes)
    if (sizes == sizes[0]).all():
        return f"{key} = {float(f'{sizes[0]:.4g}')!r}"
    if len(sizes) > 10 * _MOST_LISTED:
        return f"# {key} has {len(sizes)} values; see {variable} in the result"
    return f"{key} = {[float(f'{size:.4g}') for size in sizes]}"


def _verdicts(sizes: list[dict[str, Any]], found: Maximum) -> list[list[str]]:
    names = [size["what"] for size in sizes]
    verdicts = []
    unknown = [k for k in found.open_below if k in found.open_above]
    for first, second in found.tied:
        if first not in unknown and second not in unknown:
            finding = f"The record cannot tell the {names[first]} from the {names[second]}"
            remedy = "Only their joint effect is known. Give one of them as a number, if you can."
            if found.roughness > _ROUGH:
                finding = f"The {names[first]} and the {names[second]} could not be told apart"
                remedy = (
                    f"The evidence scatters by {found.roughness:.2g} between like passes, which may be "
                    "the cause. Use more members, or the filter etkf if the model is nearly linear."
                )
            verdicts.append(["sizes-tied", finding, remedy])
    tied = {k for pair in found.tied for k in pair}
    at_zero = [k for k in found.open_below if k not in (*unknown, *tied)]
    noises = [k for k in at_zero if sizes[k]["target"] != ERROR]
    findings = [
        (
            "size-unknown",
            unknown,
            "The record says nothing of the {}",
            "Its value is a guess. Give it as a number, or observe what it acts on.",
        ),
        (
            "size-at-zero",
            noises,
            "The {} cannot be told from zero",
            "Set it to 0, unless a fixed inflation or too large an error is standing in for it.",
        ),
        (
            "size-at-zero",
            [k for k in at_zero if k not in noises],
            "The {} cannot be told from zero",
            "Give what you know of the sensor, or the estimate will follow each reading.",
        ),
        (
            "size-unbounded",
            [k for k in found.open_above if k not in (*unknown, *tied)],
            "The {} runs to infinity",
            "A dispersion then means that the law should be Poisson's. Otherwise the model does not "
            "help to predict these readings: check the operator, the units and the model.",
        ),
    ]
    for kind, chosen, finding, remedy in findings:
        if chosen:
            verdicts.append([kind, finding.format(listing([names[k] for k in chosen], 6)), remedy])
    return verdicts
