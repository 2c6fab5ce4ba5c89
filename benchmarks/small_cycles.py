"""Small cycles, beside the fastest peers: one compiled JAX loop, and simdkalman's exact filter.

The default filter is held against that of the release cfaf48d, which needs the git history.
"""

import json
import os
import subprocess
import sys

import numpy as np
from releases import checked_out
from timing import best_times

import dafilter as da
from dafilter.filters import ETKF, AnchoredKME
from dafilter.models import LinearModel, Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity

RELEASE = "cfaf48d"
CYCLES = 1000
INFLATION = 1.03
# The model, the start, the members, the steps in a cycle, and the errors' variance.
SETUPS = {
    "Lorenz-96": (Lorenz96(size=40, dt=0.05), np.eye(40)[0], 24, 1, 1.0),
    "Lorenz-63": (Lorenz63(dt=0.01), [1.5, -1.5, 25.5], 10, 25, 2.0),
}


def problem(name: str) -> tuple[da.ForecastModel, da.Twin, da.Ensemble]:
    model, start, members, steps, variance = SETUPS[name]
    times = model.dt * steps * np.arange(1, CYCLES + 1)
    twin = da.simulate(model, Identity(), Gaussian(variance), start=start, times=times, seed=0)
    return model, twin, da.gaussian_ensemble(start, 0.001, members, seed=1)


def scanned_etkf(name: str):
    """The whole filter as one compiled loop. It returns all members, and no diagnostics."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    model, _, n, steps, variance = SETUPS[name]
    dt = model.dt

    def slope(x):
        if name == "Lorenz-96":
            return (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8
        a, b, c = x.T
        return jnp.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], axis=1)

    def rk4(_, x):
        a = slope(x)
        b = slope(x + dt / 2 * a)
        c = slope(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))

    def cycle(members, y):
        forecast = jax.lax.fori_loop(0, steps, rk4, members)
        mean = forecast.mean(axis=0)
        anomalies = forecast - mean
        values, axes = jnp.linalg.eigh(anomalies @ anomalies.T / variance + (n - 1) * jnp.eye(n))
        weights = axes @ (axes.T @ (anomalies @ (y - mean) / variance) / values)
        root = (axes * jnp.sqrt((n - 1) / values)) @ axes.T
        members = mean + (weights + INFLATION * root) @ anomalies
        return members, (forecast, members)

    compiled = jax.jit(lambda members, ys: jax.lax.scan(cycle, members, ys)[1])
    return lambda *arguments: jax.block_until_ready(compiled(*arguments))


def of_the_default(name: str) -> tuple[float, float]:
    """Its seconds, and its RMSE."""
    model, twin, prior = problem(name)

    def run():
        return da.assimilate(model, twin.observations, AnchoredKME(), prior, seed=2)

    errors = (run().analysis_mean.values - twin.truth)[100:]
    return best_times(run, seconds=5)[0], float(np.sqrt((errors**2).mean(axis=1)).mean())


def compare(name: str, released: list[float]) -> None:
    model, twin, prior = problem(name)
    seen = twin.observations
    peer = scanned_etkf(name)

    def ours():
        return da.assimilate(model, seen, ETKF(inflation=INFLATION), prior, seed=2)

    def theirs():
        return peer(prior.members, seen.values)

    np.testing.assert_allclose(ours().analysis_ensemble[:20], theirs()[1][:20], atol=1e-7)
    etkf, scanned = best_times(ours, theirs)
    default, rmse = of_the_default(name)
    print(
        f"| {name} | {1e3 * etkf:.0f} | {etkf / scanned:.2f} | {1e3 * default:.0f} | "
        f"{default / etkf:.0f} | {default / released[0]:.2f} | {rmse:.2f}, {released[1]:.2f} |"
    )


def many_series(count: int = 1000, steps: int = 100) -> None:
    import simdkalman

    rng = np.random.default_rng(0)
    values = rng.normal(size=(count, steps)).cumsum(axis=1) + rng.normal(size=(count, steps))
    model = LinearModel([[1.0]], noise=1.0)
    prior = da.gaussian_ensemble([0.0], 1.0, 20, seed=0)
    peer = simdkalman.KalmanFilter([[1.0]], [[1.0]], [[1.0]], 1.0)

    def ours():
        series = (da.Observations(np.arange(steps), y, Identity(), Gaussian(1.0)) for y in values)
        runs = (da.assimilate(model, seen, ETKF(), prior, seed=k) for k, seen in enumerate(series))
        return np.array([run.variables["analysis_mean"].values for run in runs])

    def theirs(with_evidence=False):
        start = {"initial_value": [0.0], "initial_covariance": [[1.0]]}
        return peer.compute(
            values, 0, **start, filtered=True, smoothed=False, log_likelihood=with_evidence
        )

    exact = theirs().filtered.states
    assert (ours() - exact.mean).std() < 0.3 * exact.cov.mean() ** 0.5  # 20 members' sampling error
    own, plain, full = best_times(ours, theirs, lambda: theirs(True))
    print(
        f"{count:,} series take {own:.1f} s: {own / plain:.0f} times simdkalman's filter,", end=" "
    )
    print(f"and {own / full:.0f} times that with its evidence.")


if __name__ == "__main__":
    if sys.argv[1:] == ["default"]:
        print(json.dumps({name: of_the_default(name) for name in SETUPS}))
        sys.exit()
    with checked_out(RELEASE) as folder:
        environment = os.environ | {"PYTHONPATH": str(folder)}
        old = json.loads(
            subprocess.check_output([sys.executable, __file__, "default"], env=environment)
        )
    print(
        f"| Model | ETKF, ms | Over JAX | Default, ms | Over the ETKF | Over {RELEASE}'s | RMSEs |"
    )
    for name in SETUPS:
        compare(name, old[name])
    many_series()
