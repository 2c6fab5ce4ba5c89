"""Point out land that is not masked. Many models write 0 there, which passes for very cold water."""

import warnings
from typing import Any

import numpy as np

from dafilter._core.operator import ObservationOperator, components_read, sparse_form_of
from dafilter._series.observations import Observations, provenance_of
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array
from dafilter._support.errors import DafilterWarning


def check_for_land(observations: Observations, layout: Layout, members: Array) -> None:
    """Of a prior in memory. A field that starts with no spread at all has no land to show."""
    if layout.grid is None:
        return
    fields = np.repeat(np.arange(len(layout.grid.fields)), layout.grid.counts)
    names = np.array([field.name for field in layout.grid.fields], object)
    for kind in provenance_of(observations).kinds or [observations]:
        assert kind.operator is not None
        operator = layout.masking(kind.operator)
        if operator.positions is None or components_read(operator, layout.observable) is not None:
            continue
        form = sparse_form_of(operator, layout.observable)
        if form is None or form[0].max() >= len(fields):
            continue
        components, sparse = form
        if not (members[:, components] == members[0, components]).all(axis=0).any():
            continue
        if np.ptp(members[:, : len(fields)], axis=0)[np.isin(fields, fields[components])].any():
            if layout.is_masked is not None:
                sparse = sparse.without_masked_cells(layout.is_masked[components]) or sparse
            check_cells_read(sparse, members[:, components], names[fields[components]])


def check_cells_read(operator: ObservationOperator, values: Array, names: Any) -> None:
    """`operator` is a sparse form, which reads `values` (N, cells) of the fields with these names."""
    is_fixed = (values == values[0]).all(axis=0)
    if not is_fixed.any():
        return
    probes = np.vstack([values[0], values[0] + is_fixed * (1 + abs(values[0]))]).astype(float)
    with np.errstate(all="ignore"):
        usual, raised = operator(probes)
    is_affected = abs(raised - usual) > 1e-6 * (1 + abs(usual))
    if is_affected.any():
        first = is_fixed.argmax()
        warn_of_undeclared_land(int(is_affected.sum()), values[0, first], names[first])


def warn_of_undeclared_land(count: int, value: float, field: str) -> None:
    warnings.warn(
        f"{count} observation(s) are predicted from cells that have one value in all members, such as "
        f"{value:g} in {field}. If those are land, make them NaN, or name them: in a model's "
        "`masked_cells`, or for its files with `mask` in [prior].",
        DafilterWarning,
        stacklevel=3,
    )
