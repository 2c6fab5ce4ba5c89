"""What a correction adds, as a few curves that a report can draw without the model."""

from typing import Any

import numpy as np

from dafilter._forecasting.correction.correction import Correction
from dafilter._forecasting.correction.regression import Regression
from dafilter._support.arguments import Array

_POINTS = 25
_MOST_CURVES = 9
_FAINT = 0.15  # of the strongest effect on the same component
_MOST_PLACES = 2000


def curves_of(correction: Correction) -> list[dict[str, Any]]:
    """Each has the "x" and "y" of one input's mean effect, or of the cells' own parts, with labels."""
    layout = correction.layout
    is_logged = np.isfinite(layout.transform.lower)
    curves = []
    for stencil, regression in zip(correction.stencils, correction.regressions, strict=True):
        names = [
            f"log {name}" if is_logged[k] else name
            for name, k in zip(stencil.source_names, stencil.sources[0], strict=True)
        ]
        names += correction.drivers
        effects = [_effect_of(regression, k) for k in range(len(names))]
        for output, component in enumerate(stencil.targets[0]):
            if not (regression.weights[:, output].any() or len(regression.places)):
                continue
            target = "log " * int(is_logged[component]) + stencil.target_names[output]
            factor, label = 1.0, f"added to {target}, per unit of time"
            if component >= layout.own:
                factor, label = correction.step, f"added to {target}"
            spans = np.array([np.ptp(y[:, output]) for _, y in effects])
            for rank, k in enumerate(np.argsort(-spans, kind="stable")):
                if not rank or spans[k] > _FAINT * spans.max():
                    x, y = effects[k]
                    curves.append((rank, _curve(x, factor * y[:, output], names[k], label)))
            if len(regression.places):
                cells = np.arange(0, len(stencil.targets), 1 + len(stencil.targets) // _MOST_PLACES)
                own = regression.places[cells, output]
                place = _curve(stencil.targets[cells, output], own, "cell", f"own part of {target}")
                curves.append((0, place))
    strongest = sorted(range(len(curves)), key=lambda k: curves[k][0])[:_MOST_CURVES]
    return [curves[k][1] for k in sorted(strongest)]


def _effect_of(regression: Regression, k: int) -> tuple[Array, Array]:
    """Values of one input, and the mean correction (points, outputs) over the others' usual values."""
    centres = regression.basis.centres
    values = np.linspace(centres[:, k].min(), centres[:, k].max(), _POINTS)
    points = np.tile(centres, (_POINTS, 1))
    points[:, k] = values.repeat(len(centres))
    rates = (regression.basis(points) @ regression.weights).reshape(_POINTS, len(centres), -1)
    # The centres cover the extremes, so those near the middle count for more.
    weights = np.exp(-0.5 * (centres**2).mean(axis=1))
    return regression.mean[k] + regression.scale[k] * values, np.average(rates, 1, weights)


def _curve(x: Any, y: Array, x_label: str, y_label: str) -> dict[str, Any]:
    rounded = [[float(f"{value:.7g}") for value in values] for values in (x, y)]
    return {"x": rounded[0], "y": rounded[1], "x_label": x_label, "y_label": y_label}
