"""The values of one column, by which a file falls into several series or members."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dafilter._support.errors import InputError
from dafilter._support.labels import folded
from dafilter.observations._readers.options import Lookup, as_list
from dafilter.observations._readers.table import is_among


def labels_in(
    content: pd.DataFrame | xr.Dataset, name: str, select: Mapping[str, Any]
) -> list[Any] | None:
    """Each as `select` takes it, in the file's order. None if it has no such column or variable."""
    if isinstance(content, pd.DataFrame):
        content = content.reset_index() if any(content.index.names) else content
    keys = list(content.columns if isinstance(content, pd.DataFrame) else content.variables)
    lookup = Lookup(keys, "column")
    if name not in lookup:
        return None
    cells = np.asarray(content[keys[lookup[name]]]).ravel()
    is_kept = np.ones(len(cells), bool)
    for column, kept in select.items():
        if isinstance(content, pd.DataFrame):
            is_kept &= is_among(content[keys[lookup[column]]], as_list(kept))
        elif folded(column) == folded(name):
            is_kept &= is_among(pd.Series(cells), as_list(kept))
    cells = cells[is_kept]
    labels: dict[str, Any] = {}
    for cell in pd.unique(cells).tolist():
        label = cell.decode() if isinstance(cell, bytes) else cell
        label = label.strip() if isinstance(label, str) else label
        if pd.isna(label) or label == "":
            raise InputError(f"A row has no {name}. Give it one, or remove the row.")
        labels.setdefault(folded(label), label)  # `select` takes two such spellings as one
    return list(labels.values())
