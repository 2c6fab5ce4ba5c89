"""`dafilter.calibrate`"""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import Likelihood
from dafilter._core.model import ForecastModel
from dafilter._core.step import AnalysisStep
from dafilter._driver.run import Execution
from dafilter._driver.workers import Scheduler
from dafilter._series.observations import Observations
from dafilter._support.arguments import Seed
from dafilter._support.clock import Time
from dafilter._support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from dafilter.calibration._method import Method
    from dafilter.calibration._setups import PriorLike


def calibrate(
    prior: PriorLike,
    likelihood: Likelihood | Observations,
    method: Method | None = None,
    *,
    runs: int | None = None,
    members: int | None = None,
    seed: Seed = None,
    model: ForecastModel | None = None,
    start: Ensemble | ArrayLike | None = None,
    step: AnalysisStep | None = None,
    time: Time = None,
    timeout: float | None = None,
    failures: float = 0.5,
    earlier: Any = None,
    queue: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    workers: int = 1,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> xr.Dataset:
    """The posterior of a simulator's parameters, from as few runs as possible.

    Args:
        prior: name → a continuous distribution of `scipy.stats`, and a tuple of names → a
            multivariate normal one; or an `Ensemble`, or members (N, d).
        likelihood: its operator is the simulator, from parameters (n, d) in the prior's order and
            units to predictions (n, p), with NaN for a run that fails. Or else `Observations` of a
            `model`. A datum that is NaN is predicted and not fitted.
        method: by default `EmulatedKME()`; or `ESMDA(...)`. They are in `dafilter.calibration`,
            as is `Method`, for one of your own.
        runs: the most simulator runs that may be made, failed ones included. A resume repeats
            a few more as a check. By default 1,000 for the default method with up to 100 members,
            and what `ESMDA` needs for that.
        members: in the posterior. By default 100, or as many as the prior has.
        seed: decides every random number. Without one, a seed is drawn and recorded.
        model: with `Observations`, it is the simulator. Named priors are then of its parameters or its
            initial components, and members are initial states. With a `Likelihood`, it only lends its
            bounds, transforms and positions to a prior of members.
        start: (d,), the initial state where it has no prior. By default the model's `initial_state`.
            With a `step`, it is the filter's first ensemble.
        step: a filter, for a `model` with noise. Each run is then a pass of it, whose evidence is the
            likelihood. A prior may also be of the `noise`, or of one component's, as in `noise_level`.
        time: of that state. By default the first observation's.
        timeout: seconds after which a run has failed. Each run then gets a process of its own.
        failures: the share of the runs that may fail before that is an error.
        earlier: runs to learn from, outside the budget: a calibration's result or its file, a .csv
            file, or the pair (parameters, predictions).
        queue: a folder. dafilter then makes no run itself: it writes each round's parameters there,
            and raises `calibration.RunsPending` until their results are there too.
        out: the netCDF file for the result. Each run is kept on disk as it ends, and after a kill the
            same call goes on from there; with `overwrite`, add `resume` for that.
        overwrite: start afresh, and replace `out`.
        resume: go on from a finished `out`, to spend a larger budget.
        workers: processes on this machine that share the runs.
        scheduler: a Dask scheduler's address, or a client, whose workers do so instead.
        progress: show a progress bar.

    Returns:
        A Dataset with `posterior` (member, parameter), the predictions, the evidence and all runs.
        `attrs["runs"]` counts those. `discrepancy` says how far real runs show it to be off, and each
        of its verdicts is also given as a warning.

    Example:
        >>> from scipy import stats
        >>> import dafilter as da
        >>> from dafilter.observations import Gaussian
        >>> data = da.Likelihood(lambda x: x**2, Gaussian(0.01), [4.0])
        >>> result = da.calibrate({"side": stats.uniform(0, 5)}, data, runs=200, seed=0)
        >>> round(result.posterior.mean().item(), 1)
        2.0
    """
    from dafilter.calibration import EmulatedKME, _setups  # these import scipy.stats
    from dafilter.calibration._study import Plan, run_calibration

    execution = Execution(out, overwrite, resume, None, workers, scheduler, progress)
    if method is None:
        method = EmulatedKME()
    plan = Plan(method, runs, timeout, failures, queue, earlier)
    runs_a_model = model is not None and not isinstance(likelihood, Likelihood)
    if not runs_a_model and any(x is not None for x in (start, time, step)):
        raise InputError(
            "`start`, `time` and `step` are for a `model` with its Observations. Leave them out."
        )
    if isinstance(likelihood, Likelihood):
        setup = _setups.of_function(prior, likelihood, model, members)
    elif isinstance(likelihood, Observations) and model is not None and step is not None:
        from dafilter.calibration._filtered import of_filter, plan_for_filter

        plan = plan_for_filter(plan)
        setup = of_filter(prior, likelihood, model, start, step, time, members)
    elif isinstance(start, Ensemble) or (np.ndim(start) == 2 and len(start) > 1):  # type: ignore[arg-type]
        raise InputError(
            "`start` is one state. For a filter's first ensemble, give its `step` too."
        )
    elif isinstance(likelihood, Observations) and model is not None:
        setup = _setups.of_model(prior, likelihood, model, start, time, members)
    elif isinstance(likelihood, Observations) and isinstance(prior, Mapping):
        setup = _setups.of_series(prior, likelihood, members)
    else:
        raise InputError(
            "Calibration needs the simulator and the errors apart. Pass "
            "Likelihood(simulator, error, y), or Observations with a `model`."
        )
    return run_calibration(lambda _: setup, plan, seed, execution)
