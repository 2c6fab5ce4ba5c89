"""Normalising constants of N(1, I) under h = ½ |x|², which are known in closed form."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logsumexp

import dafilter as da
from dafilter.cases._paper.effort import Effort
from dafilter.filters import KAKMED, KMED, TemperedSIR
from dafilter.observations import Gaussian, Identity

Trial = tuple[int, int, da.AnalysisStep]  # dimension, members, step


def exact_log_z(size: int) -> float:
    return float(-size * (np.log(2) / 2 + 1 / 4))


def estimated_log_z(size: int, members: int, step: da.AnalysisStep, seed: int = 0) -> float:
    """NaN if the flow overflows."""
    prior = da.gaussian_ensemble(np.ones(size), 1, members, method="sobol")
    likelihood = da.Likelihood(Identity(), Gaussian(1), np.zeros(size))
    try:
        log_evidence = da.update(prior, likelihood, step, seed=seed).log_evidence
    except da.DivergenceError:
        return np.nan
    return float(log_evidence + size / 2 * np.log(2 * np.pi))  # the paper's h has no constant


def _study(
    label: str, values: Sequence[float], trials: Callable[..., dict[str, Trial]], effort: Effort
) -> tuple[Figure, pd.DataFrame]:
    rows = []
    for value in values:
        for method, (size, members, step) in trials(value).items():
            repeats = (10 if effort.quick else 100) if isinstance(step, TemperedSIR) else 1
            found = [estimated_log_z(size, members, step, seed) for seed in range(repeats)]
            of_mean = logsumexp(found) - np.log(repeats)
            rows.append((value, method, of_mean, np.std(found), exact_log_z(size)))
    table = pd.DataFrame(rows, columns=[label, "method", "log_z", "scatter", "exact"])
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    ax = figure.subplots()
    for method, part in table.groupby("method", sort=False):
        error = part.log_z - part.exact
        name = f"{method} ({error.isna().sum()} overflowed)" if error.isna().any() else method
        (line,) = ax.plot(part[label], error, ".-", label=name)
        band = error - part.scatter, error + part.scatter
        ax.fill_between(part[label], *band, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axhline(0, color="k", linewidth=0.8)
    if abs(table.log_z - table.exact).max() > 2:
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel=label, ylabel="estimated − exact log Z")
    ax.set_xscale("log" if label == "members" else "linear")
    ax.legend(fontsize=8)
    return figure, table


def by_dimension(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """log Z against the dimension, with 100 members."""
    steps = {
        "KMED": KMED("rbf", 5.5, 1e-5, 50),
        "weighted KMED": KMED("rbf", 5.5, 1e-3, 50, weighted=True),
        "weighted KMED, C = I": KMED("rbf", 5.5, 1e-3, 50, weighted=True, metric="identity"),
        "SIR": TemperedSIR(),
    }
    sizes = [1, 5, 10] if effort.quick else range(1, 56)
    return _study("dimension", sizes, lambda d: {k: (d, 100, s) for k, s in steps.items()}, effort)


def by_members(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """log Z against the number of members, in three dimensions."""
    steps = {
        "KMED": KMED("rbf", 4, 1e-5, 50),
        "weighted KMED": KMED("rbf", 4, 1e-5, 50, weighted=True),
        "SIR": TemperedSIR(),
    }
    counts = [5, 20, 100] if effort.quick else [2, 3, 5, 10, 20, 50, 100, 200, 500, 1000]
    return _study("members", counts, lambda n: {k: (3, n, s) for k, s in steps.items()}, effort)


def by_bandwidth(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """log Z against the RBF bandwidth, beside the quadratic kernel."""

    def trials(bandwidth: float) -> dict[str, Trial]:
        kernels = ("rbf", "quadratic")
        return {f"KMED, {name}": (3, 100, KMED(name, bandwidth, 1e-5, 50)) for name in kernels}

    return _study(
        "bandwidth", np.linspace(0.5, 4, 3 if effort.quick else 29).tolist(), trials, effort
    )


def by_steps(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """log Z against the number of Euler steps."""

    def trials(steps: int) -> dict[str, Trial]:
        return {
            f"{'weighted ' * weighted}{method.__name__}": (
                (3, 200, method("rbf", 4, 1e-5, steps, weighted=weighted))
            )
            for weighted in (False, True)
            for method in (KMED, KAKMED)
        }

    return _study(
        "steps", [5, 20] if effort.quick else [5, 10, 15, 20, 30, 50, 75, 100, 150], trials, effort
    )
