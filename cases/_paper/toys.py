"""The five one-dimensional toys."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import dafilter as da
from dafilter._support.arguments import Array
from dafilter.cases._paper.effort import Effort
from dafilter.filters import KMED

GRID = np.linspace(-10, 10, 40_001)


class Toy(NamedTuple):
    """The prior is an equal mixture of N(centre, 1)."""

    centres: tuple[float, ...]
    misfit: Callable[[Array], Array]
    tuned: KMED

    def prior(self, members: int) -> Array:
        each = members // len(self.centres)
        parts = [da.gaussian_ensemble(c, 1, each, method="sobol").members for c in self.centres]
        return np.vstack(parts)

    def posterior_density(self) -> Array:
        density = sum(stats.norm.pdf(GRID, centre) for centre in self.centres)
        density = density * np.exp(-self.misfit(GRID[:, None]))
        return np.asarray(density / integrate.trapezoid(density, GRID))

    def distance(self, members: Array) -> float:
        """Wasserstein-1, to the exact posterior."""
        return float(
            stats.wasserstein_distance(members[:, 0], GRID, None, self.posterior_density())
        )


def _bowl(x: Array) -> Array:
    return 0.5 * x[:, 0] ** 2


def _two_wells(x: Array) -> Array:
    return (3 - x[:, 0] ** 2) ** 2


def _skew(x: Array) -> Array:
    return np.asarray(-np.log(2) - special.log_ndtr(-2 * x[:, 0]))


TOYS = {
    "Gaussian to Gaussian": Toy((4,), _bowl, KMED("rbf", 5, 1e-9, 50)),
    "mixture to mixture": Toy((4, -4), _bowl, KMED("rbf", 5, 1e-9, 50)),
    "Gaussian to mixture": Toy((0.5,), _two_wells, KMED("rbf", 0.95, 1e-8, 50)),
    "skew normal, RBF": Toy((0,), _skew, KMED("rbf", 1.5, 1e-5, 50)),
    "skew normal, quadratic": Toy((0,), _skew, KMED("quadratic", None, 1e-5, 50)),
}


def toys(effort: Effort) -> tuple[Figure, pd.DataFrame]:
    """Five one-dimensional posteriors, with the paper's settings and with the defaults."""
    figure, rows = Figure(figsize=(14, 5.2), layout="constrained"), []
    for (name, toy), axes in zip(TOYS.items(), figure.subplots(2, 5).T, strict=True):
        prior = toy.prior(100 if effort.quick else 500)
        for (settings, step), ax in zip(
            (("paper", toy.tuned), ("default", KMED())), axes, strict=True
        ):
            members = da.update(prior, toy.misfit, step).ensemble.members
            distance = toy.distance(members)
            rows.append((name, settings, distance, members.mean(), members.var()))
            ax.hist(prior, 40, density=True, color="0.8", label="prior")
            ax.hist(members, 40, density=True, alpha=0.7, label="KMED")
            ax.plot(GRID, toy.posterior_density(), "k", linewidth=1, label="exact")
            ax.set_xlim(min(prior.min(), members.min()) - 1, prior.max())
            ax.set_title(f"{name}\n{settings} settings: W1 = {distance:.3f}", fontsize=10)
    figure.axes[0].legend(fontsize=8)
    return figure, pd.DataFrame(rows, columns=["toy", "settings", "w1", "mean", "variance"])
