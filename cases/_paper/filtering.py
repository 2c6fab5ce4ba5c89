"""The Lorenz experiments, scored against the truth and, as the paper does, the observations."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import dafilter as da

Filters = dict[str, dict[str, Any]]

MODEL_ERRORS = (0.14, 0.014, 0.00014)  # q, for each interval of 0.1
_KALMAN: Filters = {"EnKF": {"name": "enkf"}, "ETKF": {"name": "etkf"}}
_MEASURES = {"rmse_truth": "RMSE against the truth", "rmse_paper": "RMSE against the observations"}


def _literal(name: str, regularisation: float, bandwidth: float = 5.0) -> dict[str, Any]:
    return {"name": name, "bandwidth": bandwidth, "regularisation": regularisation, "steps": 50}


def _scores(case: str, settings: dict[str, Any]) -> tuple[float, float]:
    """A run that diverges scores infinity."""
    try:
        run = da.run_case(case, {**settings, "output.ensembles": 0})
    except da.DivergenceError:
        return np.inf, np.inf
    kept = run.isel(time=slice(run.attrs["burn_in"], None))
    to_observations = np.sqrt(((kept.analysis_mean.values - kept.observation.values) ** 2).mean(1))
    return float(kept.rmse_analysis.mean()), float(to_observations.mean())


def _grid(filters: Filters, quick: bool) -> tuple[Figure, pd.DataFrame]:
    sizes, seeds = ([4, 10], range(2)) if quick else (list(range(2, 31, 2)), range(10))
    rows = []
    for q, label, members in itertools.product(MODEL_ERRORS, filters, sizes):
        settings = {"model.noise": q / 0.1, "prior.members": members, "filter": filters[label]}
        settings["twin.cycles"] = 40 if quick else 100
        scores = np.array([_scores("paper-lorenz63", {**settings, "seed": s}) for s in seeds])
        rows.append((q, label, members, *np.median(scores, axis=0), np.isinf(scores[:, 0]).sum()))
    table = pd.DataFrame(rows, columns=["q", "filter", "members", *_MEASURES, "diverged"])
    return _draw_grid(table), table


def _draw_grid(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey="row")
    for (q, label), part in table.groupby(["q", "filter"], sort=False):
        for ax, measure in zip(axes[:, MODEL_ERRORS.index(q)], _MEASURES, strict=True):
            ax.semilogy(
                part.members, part[measure], ".--" if label in _KALMAN else ".-", label=label
            )
            ax.set_title(f"q = {q}", fontsize=10)
    for ax, name in zip(axes[:, 0], _MEASURES.values(), strict=True):
        ax.set_ylabel(name)
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    figure.supxlabel("members (median over the seeds; no point where half or more diverged)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def kmed_grid(quick: bool) -> tuple[Figure, pd.DataFrame]:
    """KMED on Lorenz-63, over members, model error and regularisation."""
    literal = {f"KMED, ε = {e:g}": _literal("kmed", e) for e in (1e-5, 1e-3, 1e-1)}
    return _grid({**_KALMAN, **literal, "KMED, defaults": {"name": "kmed"}}, quick)


def kakmed_grid(quick: bool) -> tuple[Figure, pd.DataFrame]:
    """KA-KMED on Lorenz-63, over members, model error and regularisation."""
    literal = {f"KA-KMED, ε = {e:g}": _literal("kakmed", e) for e in (1e-3, 1e-2, 1e-1)}
    return _grid({**_KALMAN, **literal, "KA-KMED, defaults": {"name": "kakmed"}}, quick)


def rivals_grid(quick: bool) -> tuple[Figure, pd.DataFrame]:
    """KA-KMED beside the EnKF, the ETKF and the mapping particle filter."""
    rivals: Filters = {
        "KA-KMED, ε = 0.1": _literal("kakmed", 0.1),
        "MPF, mixture score": {"name": "mpf", "bandwidth": 5.0, "rate": 0.1},
        "MPF, Gaussian score": {"name": "mpf", "prior_score": "gaussian"},
    }
    return _grid({**_KALMAN, **rivals}, quick)


def _trajectories(case: str, filters: Filters, quick: bool) -> tuple[Figure, pd.DataFrame]:
    figure, rows = Figure(figsize=(12, 6), layout="constrained"), []
    axes = figure.subplots(len(filters), 3, sharex=True, sharey="col")
    for (label, table), row in zip(filters.items(), axes, strict=True):
        settings = {"filter": table, "twin.cycles": 60 if quick else 400}
        _draw_trajectory(da.run_case(case, settings), label, row)
        seeds = range(2 if quick else 10)
        scores = np.array([_scores(case, {**settings, "seed": seed}) for seed in seeds])
        rows.append(
            (label, *np.median(scores, axis=0), (scores[:, 0] > 0.7**0.5).sum(), len(seeds))
        )
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("time")
    return figure, pd.DataFrame(rows, columns=["filter", *_MEASURES, "lost_track", "seeds"])


def _draw_trajectory(run: xr.Dataset, label: str, axes: Any) -> None:
    for k, ax in enumerate(axes):
        ax.plot(run.time, run.observation[:, k], ".", color="0.6", markersize=2, label="observed")
        ax.plot(run.time, run.truth[:, k], "k", linewidth=0.6, label="truth")
        ax.plot(run.time, run.analysis_mean[:, k], "C1", linewidth=0.9, label="analysis mean")
        ax.set_title(f"{label}, component {k + 1}", fontsize=10)


def lorenz63_trajectory(quick: bool) -> tuple[Figure, pd.DataFrame]:
    """400 cycles of Lorenz-63 with four members."""
    return _trajectories("paper-lorenz63", {**_KALMAN, "KA-KMED": _literal("kakmed", 0.1)}, quick)


def lorenz96_trajectory(quick: bool) -> tuple[Figure, pd.DataFrame]:
    """400 cycles of Lorenz-96 with eight members."""
    return _trajectories("paper-lorenz96", {**_KALMAN, "KMED": _literal("kmed", 1e-5, 3.5)}, quick)
