"""The operator that picks a model's components by their names."""

from __future__ import annotations

from collections.abc import Sequence

from dafilter._core.model import ForecastModel
from dafilter._state.layout import Layout
from dafilter.observations._operators import Subset


class Named(Subset):
    """Observes some components, by their names.

    Args:
        model: has `names`.
        names: of the observed components, in the sensors' order.
    """

    pairs_sensors_by_name = True

    def __init__(self, model: ForecastModel, names: Sequence[str]) -> None:
        layout, wanted = Layout(model), [names] if isinstance(names, str) else names
        super().__init__([index for name in wanted for index in layout.components(name)])
