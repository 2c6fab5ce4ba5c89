"""The Lorenz experiments, scored against the truth and, as the paper does, the observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import dafilter as da
from dafilter.cases._paper.effort import Effort
from dafilter.plots._axes import log_scale

Filters = dict[str, dict[str, Any]]

_MODEL_ERRORS = (0.14, 0.014, 0.00014)  # q, the variance for each interval
_OBSERVATION_ERROR = 0.7**0.5
_KALMAN: Filters = {"EnKF": {"name": "enkf"}, "ETKF": {"name": "etkf"}}
_MEASURES = {"rmse_truth": "RMSE against the truth", "rmse_paper": "RMSE against the observations"}


def _literal(name: str, regularisation: float, bandwidth: float = 5.0) -> dict[str, Any]:
    return {"name": name, "bandwidth": bandwidth, "regularisation": regularisation, "steps": 50}


def _medians(result: xr.Dataset) -> pd.DataFrame:
    """A row for each setting. A run that stopped counts as infinite."""
    scores = (
        result[["rmse", "residual"]].median("seed").rename(rmse="rmse_truth", residual="rmse_paper")
    )
    scores["overflowed"] = (result.rmse == np.inf).sum("seed")
    scores["lost_track"] = (result.rmse > _OBSERVATION_ERROR).sum("seed")
    table = scores.to_dataframe(list(scores.overflowed.dims)).reset_index()
    return table.rename(columns={"prior_members": "members", "model_noise": "q"})


def _grid(
    case: str, filters: Filters, sizes: list[int], errors: Sequence[float], effort: Effort
) -> tuple[Figure, pd.DataFrame]:
    interval = 0.1 if case == "paper-lorenz63" else 0.05
    vary = {"model.noise": [q / interval for q in errors], "prior.members": sizes}
    cycles = 40 if effort.quick else 100 if case == "paper-lorenz63" else 400
    vary["prior.members"] = sizes[1:3] if effort.quick else sizes
    table = _medians(effort.sweep(case, filters, vary, {"twin.cycles": cycles}))
    table["q"] = [float(f"{noise * interval:.6g}") for noise in table.q]
    return _draw_grid(table), table


def _lorenz63_grid(filters: Filters, effort: Effort) -> tuple[Figure, pd.DataFrame]:
    return _grid("paper-lorenz63", _KALMAN | filters, list(range(2, 31, 2)), _MODEL_ERRORS, effort)


def _draw_grid(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row")
    for (q, label), part in table.groupby(["q", "filter"], sort=False):
        for ax, measure in zip(axes[:, list(table.q.unique()).index(q)], _MEASURES, strict=True):
            ax.semilogy(
                part.members, part[measure], ".--" if label in _KALMAN else ".-", label=label
            )
            ax.set_title(f"q = {q}", fontsize=10)
    for ax, name in zip(axes[:, 0], _MEASURES.values(), strict=True):
        ax.set_ylabel(name)
        log_scale(ax)
    figure.supxlabel("members (median over the seeds; no point where half or more overflowed)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def kmed_grid(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """KMED on Lorenz-63, over members, model error and regularisation."""
    literal = {f"KMED, ε = {e:g}": _literal("kmed", e) for e in (1e-5, 1e-3, 1e-1)}
    return _lorenz63_grid({**literal, "KMED, defaults": {"name": "kmed"}}, effort)


def kakmed_grid(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """KA-KMED on Lorenz-63, over members, model error and regularisation."""
    literal = {f"KA-KMED, ε = {e:g}": _literal("kakmed", e) for e in (1e-3, 1e-2, 1e-1)}
    return _lorenz63_grid({**literal, "KA-KMED, defaults": {"name": "kakmed"}}, effort)


def rivals_grid(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """KA-KMED beside the EnKF, the ETKF and the mapping particle filter."""
    rivals: Filters = {
        "KA-KMED, ε = 0.1": _literal("kakmed", 0.1),
        "MPF, mixture score": {"name": "mpf", "bandwidth": 5.0, "rate": 0.1},
        "MPF, Gaussian score": {"name": "mpf", "prior_score": "gaussian"},
    }
    return _lorenz63_grid(rivals, effort)


def lorenz96_grid(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """The Lorenz-96 study that the paper skipped: members × model error × filter."""
    kernel: Filters = {
        "KMED, ε = 1e-05": _literal("kmed", 1e-5, 3.5),
        "KA-KMED, ε = 0.1": _literal("kakmed", 0.1, 3.5),
        "AnchoredKME": {"name": "anchored", "localisation": "none"},  # as the others
    }
    return _grid(
        "paper-lorenz96", _KALMAN | kernel, [4, 6, 8, 12, 20, 30], (0.07, 7e-4, 7e-11), effort
    )


def _trajectories(case: str, filters: Filters, effort: Effort) -> tuple[Figure, pd.DataFrame]:
    figure = Figure(figsize=(12, 6), layout="constrained")
    axes = figure.subplots(len(filters), 3, sharex=True, sharey="col")
    length = {"twin.cycles": 60 if effort.quick else 400}
    for (label, table), row in zip(filters.items(), axes, strict=True):
        _draw_trajectory(da.run_case(case, {"filter": table, **length}), label, row)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("time")
    return figure, _medians(effort.sweep(case, filters, {}, length))


def _draw_trajectory(run: xr.Dataset, label: str, axes: Any) -> None:
    for k, ax in enumerate(axes):
        ax.plot(run.time, run.observation[:, k], ".", color="0.6", markersize=2, label="observed")
        ax.plot(run.time, run.truth[:, k], "k", linewidth=0.6, label="truth")
        ax.plot(run.time, run.analysis_mean[:, k], "C1", linewidth=0.9, label="analysis mean")
        ax.set_title(f"{label}, component {k + 1}", fontsize=10)


def lorenz63_trajectory(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """400 cycles of Lorenz-63 with four members."""
    return _trajectories("paper-lorenz63", {**_KALMAN, "KA-KMED": _literal("kakmed", 0.1)}, effort)


def lorenz96_trajectory(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """400 cycles of Lorenz-96 with eight members."""
    return _trajectories("paper-lorenz96", {**_KALMAN, "KMED": _literal("kmed", 1e-5, 3.5)}, effort)
