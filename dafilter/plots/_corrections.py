"""What a model was missing."""

import math
from typing import Any

from matplotlib.figure import Figure

from dafilter.plots._axes import literal

_COLUMNS = 3


def curves_of_correction(curves: list[dict[str, Any]]) -> Figure:
    rows = math.ceil(len(curves) / _COLUMNS)
    figure = Figure(figsize=(9, 2.7 * rows), layout="constrained")
    for number, curve in enumerate(curves, 1):
        ax = figure.add_subplot(rows, _COLUMNS, number)
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.plot(curve["x"], curve["y"], "." if curve["x_label"] == "cell" else "-")
        ax.set_xlabel(literal(curve["x_label"]))
        ax.set_title(literal(curve["y_label"]), fontsize="medium")
    return figure
