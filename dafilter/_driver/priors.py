"""Initial ensembles."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.model import ForecastModel, with_own_hidden_state
from dafilter._forecasting import hidden_state, whole_member
from dafilter._geometry.space import HalfWidths
from dafilter._numerics.computing import computing
from dafilter._numerics.covariance import Covariance
from dafilter._state.layout import Layout
from dafilter._support.arguments import Array, Seed, as_choice, as_count, as_finite, as_vector
from dafilter._support.capacity import require_memory
from dafilter._support.errors import DivergenceError, InputError
from dafilter._support.streams import stream, whole_seed

_SOBOL_DIMENSIONS = 21201  # SciPy's table of direction numbers ends here


def gaussian_ensemble(
    mean: ArrayLike,
    variance: ArrayLike,
    members: int,
    *,
    method: str = "random",
    seed: Seed = None,
    length: HalfWidths | None = None,
    model: ForecastModel | None = None,
) -> Ensemble:
    """Draw an ensemble from a normal distribution.

    Args:
        mean: (d,), or a number.
        variance: a number, (d,) or (d, d).
        members: N, at least 2.
        method: "random", or "sobol" for evenly spread points. Sobol points are scrambled only
            if a seed is given; without one they are the plain sequence, less its first point.
        seed: decides the draw.
        length: makes each of the `model`'s fields smooth. The correlation at a distance r is
            exp(−r² / 2 length²), in the units of the positions. Like a localisation, it may be a
            table such as {"horizontal": 300, "depth": 100}.
        model: has the positions, and gives the size if the mean and the variance are numbers.

    Returns:
        An `Ensemble` of shape (members, d).

    Example:
        >>> import dafilter as da
        >>> da.gaussian_ensemble([10.0, 0.0], 4.0, members=50, seed=0).members.shape
        (50, 2)
    """
    covariance = Covariance(variance, "The prior variance")
    size = None
    if as_finite(mean, "The prior mean").ndim == 0:  # a number leaves the size to the others
        size = covariance.size or (None if model is None else model.size)
    centre = as_vector(mean, "The prior mean", size)
    covariance.require_size(len(centre), "in the mean")
    shape = as_count(members, "members", least=2), len(centre)
    require_memory(24.0 * shape[0] * shape[1], f"An ensemble of shape {shape}", "Use fewer members")
    if length is not None:
        if (
            model is None
            or method != "random"
            or not covariance.is_diagonal
            or shape[1] != model.size
        ):
            raise InputError(
                "`length` needs the `model`, a mean of its size, variances and not a matrix, and the "
                "method 'random'."
            )
        white = Layout(model).random_field(length).draw(members, stream(whole_seed(seed), "prior"))
    elif as_choice(method, "method", ("random", "sobol")) == "sobol":
        white = _sobol_normal(*shape, seed)
    else:
        white = stream(whole_seed(seed), "prior").standard_normal(shape)
    return Ensemble(centre + covariance.colour(white))


def _sobol_normal(members: int, size: int, seed: Seed) -> Array:
    from scipy.special import ndtri
    from scipy.stats import qmc  # slow to import

    if size > _SOBOL_DIMENSIONS:
        raise InputError(
            f"Sobol points end at {_SOBOL_DIMENSIONS} dimensions. Use method='random'."
        )
    if seed is None:
        points = qmc.Sobol(size, scramble=False).fast_forward(1)  # the first point maps to −∞
    else:
        points = qmc.Sobol(size, bits=53, rng=stream(whole_seed(seed), "prior"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any N will do here
        return np.asarray(ndtri(points.random(members)))


def snapshots(model: ForecastModel, start: Array, times: Array, rng: np.random.Generator) -> Array:
    """The states of one run from time 0."""
    layout = Layout(model)
    states = []
    now = 0.0
    model = with_own_hidden_state(model)
    if hidden_state.can_save(model):
        hidden_state.restore(model, [None])
    state = layout.masked(np.append(start, np.ones(layout.size - layout.own))[None])
    with computing():
        for time in times.tolist():
            state = whole_member.forecast(layout, model, state, now, time, rng).members
            now = time
            if not np.isfinite(state).all():
                raise DivergenceError(
                    f"The spin-up is not finite at time {time:g}. Shorten the model's dt."
                )
            states.append(layout.unmasked(state.clip(layout.lower, layout.upper))[0, : layout.own])
    return np.array(states)
