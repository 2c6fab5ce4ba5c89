"""From a case with [series] to a plain case for each of them."""

import copy
import difflib
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dafilter._casefile import schema, source
from dafilter._casefile.components import build
from dafilter._core.model import ForecastModel
from dafilter._state.layout import Layout
from dafilter._support.arguments import as_vector
from dafilter._support.errors import DafilterWarning, InputError, listing
from dafilter._support.labels import folded
from dafilter._support.registry import find
from dafilter._support.settings import constructor_arguments
from dafilter.observations._read import READER_KEYS, labels_of
from dafilter.observations._readers.settings_table import rows_by_label

Content = dict[str, Any]
Setter = Callable[[Content, Any], None]  # puts a cell's value into a case


class SeriesCases:
    """The case for one series is the whole case with a `select`, and with that series' settings.

    Attributes:
        by: the column that names the series.
        labels: their names, in the order of the file.
        meanings: each column of the series' table → what it sets, or nothing for a mere label.
    """

    def __init__(self, content: Content, folder: Path) -> None:
        case = schema.validated(schema.Case, content)
        assert case.series is not None
        if case.twin is not None or any(table.file is None for table in case.observations):
            raise InputError("[series] needs observations from a file. Remove it, or [twin].")
        self.by = case.series.by
        self.folder = folder
        self._case = case
        self._content = {key: table for key, table in content.items() if key != "series"}
        self._observed = [self._labels_in(table) for table in case.observations]
        names: dict[str, Any] = {}
        for table, labels in zip(case.observations, self._observed, strict=True):
            if labels is None:
                raise InputError(f"{table.file} has no column {self.by!r}. Check series.by.")
            names |= {key: label for key, label in labels.items() if key not in names}
        if not names:
            raise InputError(f"No row is left for any {self.by}. Check `select`.")
        self.labels = list(names.values())
        self._forced = None if case.forcing is None else self._labels_in(case.forcing)
        if case.forcing is not None and self._forced is not None:
            self._require_all(self._forced, case.forcing.file)
        self._rows: dict[str, dict[str, Any]] = {}
        self._setters: dict[str, Setter] = {}
        self.meanings: dict[str, str] = {}
        if case.series.file is not None:
            self._read_table(case.series.file)

    def __iter__(self) -> Iterator[Content]:
        return map(self.case_for, self.labels)

    def case_for(self, label: Any) -> Content:
        content = copy.deepcopy(self._content)
        key = folded(label)
        tables = zip(schema.as_tables(content["observations"]), self._observed, strict=True)
        kept = [self._selecting(table, labels[key]) for table, labels in tables if key in labels]  # type: ignore[index,operator]
        content["observations"] = kept if len(kept) > 1 else kept[0]
        if self._forced is not None:
            content["forcing"] = self._selecting(content["forcing"], self._forced[key])
        for column, setter in self._setters.items():
            setter(content, self._rows[key][column])
        return content

    def has(self, label: Any) -> bool:
        return any(folded(label) in labels for labels in self._observed if labels)

    @property
    def is_selected(self) -> bool:
        """Whether the case itself keeps only some of the series."""
        names = (name for table in self._case.observations for name in table.select or ())
        return folded(self.by) in map(folded, names)

    def require_free(self, settings: Collection[str]) -> None:
        """The table would silently undo a setting of the same key."""
        for column, key in self.meanings.items():
            if key in settings:
                raise InputError(
                    f"{key} cannot be set here, since the column {column!r} of the series' table "
                    "sets it. Change or remove that column."
                )

    def columns(self, labels: list[Any]) -> dict[str, list[Any]]:
        """Those of the table, with a cell for each of these series. It is blank if they have no row."""
        columns = {}
        for column in self.meanings:
            blank = "" if isinstance(self._rows[folded(self.labels[0])][column], str) else np.nan
            columns[column] = [self._rows.get(folded(x), {}).get(column, blank) for x in labels]
        return columns

    def _selecting(self, table: Content, label: Any) -> Content:
        others = {k: x for k, x in table.get("select", {}).items() if folded(k) != folded(self.by)}
        return table | {"select": others | {self.by: label}}

    def _labels_in(self, table: schema.Observed | schema.Forcing) -> dict[str, Any] | None:
        keys = table.model_dump(include=set(READER_KEYS), exclude_none=True)
        if isinstance(table.columns, dict):
            keys["columns"] = list(table.columns.values())
        labels = labels_of(self.folder / str(table.file), self.by, keys)
        return None if labels is None else {folded(label): label for label in labels}

    def _require_all(self, present: dict[str, Any], file: str) -> None:
        lacking = [label for label in self.labels if folded(label) not in present]
        if lacking:
            raise InputError(
                f"{file} has no row for the {self.by} {listing(lacking, 4)}. Add what is missing, or "
                "keep only the others with `select` in [observations]."
            )

    def _read_table(self, file: str) -> None:
        self._rows = rows_by_label(self.folder / file, self.by)
        self._require_all(self._rows, file)
        first = self._rows[folded(self.labels[0])]
        model = self._first_model(first)
        for column in first:
            self.meanings[column], setter = self._meaning_of(column, model, file)
            if setter is not None:
                self._setters[column] = setter
        for label in self.labels:
            for column in self._setters:
                cell = self._rows[folded(label)][column]
                if cell == "" or (isinstance(cell, float) and np.isnan(cell)):
                    raise InputError(f"{file} has no {column} for {label}. Fill that cell.")

    def _first_model(self, row: dict[str, Any]) -> ForecastModel:
        """The table may hold arguments without which there is no model to ask."""
        table = self._case.model
        if table is None:
            raise InputError("The case lacks [model]. Add it.")
        found = find("model", table.name, self.folder)
        arguments = constructor_arguments(found) if isinstance(found, type) else {}
        given = {name: _value_of(cell) for name, cell in row.items() if name in arguments}
        keys = (table.model_extra or {}) | given
        model: ForecastModel = build(
            "model", schema.Component(name=table.name, **keys), self.folder
        )
        return model

    def _meaning_of(
        self, column: str, model: ForecastModel, file: str
    ) -> tuple[str, Setter | None]:
        layout = Layout(model)
        components = list(dict.fromkeys((layout.names or [])[: layout.own]))
        of_model = [*model.parameters, *constructor_arguments(type(model))]
        keys = {name: f"model.{name}" for name in of_model}
        assert self._case.model is not None
        listed = (self._case.model.model_extra or {}).get("parameters")
        keys |= {name: f"model.parameters.{name}" for name in listed or ()}
        keys |= {f"prior_{key}": f"prior.{key}" for key in ("mean", "variance")}
        keys = {key: key for key in ("seed", "window", "replace_failed")} | keys
        if column in self._case.parameters:
            raise InputError(
                f"{column} is estimated, so {file} cannot give its value. To set its prior, name the "
                f"column after the key, as in parameters.{column}.mean."
            )
        is_key = "." in column and column.partition(".")[0] in schema.Case.model_fields
        if is_key or column in keys:
            key = keys.get(column, column)
            return key, lambda content, cell: self._set(content, key, cell)
        name = column.removesuffix("_variance")
        if name in components:
            key = "mean" if name == column else "variance"
            return f"prior.{key} of {name}", self._of_component(model, layout, name, key)
        known = {folded(name): name for name in (*keys, *components)}
        _, dot, rest = column.partition(".")
        if dot:
            known |= {folded(f"{x}.{rest}"): f"{x}.{rest}" for x in schema.Case.model_fields}
        near_ones = difflib.get_close_matches(folded(column), known, 1, 0.8)
        stem = folded(re.sub(r"[ _]*(\[.*|\(.*|_(sd|std|var|mean))$", "", column))
        for near in near_ones or {stem} & known.keys():
            message = f"The column {column!r} of {file} sets nothing. Did you mean {known[near]!r}?"
            warnings.warn(message, DafilterWarning, stacklevel=2)
        return "", None

    def _set(self, content: Content, key: str, cell: Any) -> None:
        if isinstance(content.get("model"), str):
            content["model"] = {"name": content["model"]}
        content.update(source.changed(content, {key: _value_of(cell)}, self.folder))

    def _of_component(self, model: ForecastModel, layout: Layout, name: str, key: str) -> Setter:
        def setter(content: Content, cell: Any) -> None:
            prior = content.setdefault("prior", {})
            usual = prior.get(key, model.initial_state if key == "mean" else None)
            if usual is None and len(layout.components(name)) < layout.own:
                raise InputError(
                    f"[prior] lacks {key}. Give it for the components that no column sets."
                )
            values = as_vector(0.0 if usual is None else usual, f"prior.{key}", layout.own).copy()
            if not isinstance(cell, float):
                raise InputError(f"The prior's {key} of {name} must be a number, not {cell!r:.40}.")
            values[layout.components(name)] = cell
            prior[key] = values.tolist()

        return setter


def _value_of(cell: Any) -> Any:
    """As a case file would have it. A whole number may be meant for a count."""
    if isinstance(cell, str):
        return source.parse_value(cell)
    return int(cell) if float(cell).is_integer() and abs(cell) < 2**53 else cell
