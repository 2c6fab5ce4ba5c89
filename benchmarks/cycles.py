"""1,000 cycles with diagnostics, against DAPPER and filterpy on the same truth and observations."""

import contextlib
import io
import os
import time

import numpy as np
from timing import best_times

import dafilter as da
from dafilter.filters import ETKF, LETKF, EnKF, ParticleFilter
from dafilter.models import Lorenz63, Lorenz96
from dafilter.observations import Gaussian, Identity

os.environ["MPLBACKEND"] = "agg"
with contextlib.redirect_stdout(io.StringIO()):
    import dapper
    import dapper.da_methods as methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz63.sakov2012 import HMM as DAPPER_63
    from dapper.mods.Lorenz96.sakov2008 import HMM as DAPPER_96
    from filterpy.kalman import EnsembleKalmanFilter

dapper.tools.progressbar.disable_progbar = True
CYCLES = 1000


class UsersLorenz63(da.ODEModel):
    size = 3
    parameters = {"s": 10.0, "r": 28.0, "b": 8 / 3}

    @staticmethod
    def tendency(x, t, p):
        return p.s * (x[1] - x[0]), x[0] * (p.r - x[2]) - x[1], x[0] * x[1] - p.b * x[2]


class Twin:
    """DAPPER's own experiment, which both sides then assimilate."""

    def __init__(self, setup, model: da.ForecastModel) -> None:
        setup.tseq.Ko = CYCLES - 1
        dapper.set_seed(1)
        self.setup, self.model, (self.states, self.values) = setup, model, setup.simulate()
        self.truth, self.error = self.states[setup.tseq.kko], setup.Obs(0).noise.C.diag[0]
        self.seen = da.Observations(
            setup.tseq.tto, list(self.values), Identity(), Gaussian(self.error)
        )

    def prior(self, members: int) -> da.Ensemble:
        return da.gaussian_ensemble(self.setup.X0.mu, self.setup.X0.C.diag, members, seed=0)

    def ours(self, step: da.AnalysisStep, members: int, model=None) -> np.ndarray:
        arguments = model or self.model, self.seen, step, self.prior(members)
        return da.assimilate(*arguments, time=0, truth=self.truth, seed=0).rmse_analysis.values

    def dappers(self, method) -> np.ndarray:
        dapper.set_seed(2)
        method.assimilate(self.setup, self.states, self.values, liveplots=False)
        return method.stats.err.rms.a

    def filterpys(self, members: int) -> np.ndarray:
        np.random.seed(0)  # noqa: NPY002  (filterpy has no other source)
        d, step = self.model.size, self.setup.Dyn.model
        peer = EnsembleKalmanFilter(
            self.setup.X0.mu,
            self.setup.X0.C.full,
            d,
            0.05,
            members,
            lambda x: x,
            lambda x, dt: step(x, 0, dt),
        )
        peer.R, peer.Q, means = self.error * np.eye(d), np.zeros((d, d)), []
        for y in self.values:
            peer.predict()
            peer.update(y)
            peer.sigmas = peer.x + 1.06 * (peer.sigmas - peer.x)
            means.append(peer.x)
        return np.sqrt(((means - self.truth) ** 2).mean(axis=1))


def compare(label: str, ours, peer) -> None:
    durations = []
    for _ in range(3):  # the first warms it up
        started = time.perf_counter()
        their_errors = peer()
        durations.append(time.perf_counter() - started)
    (own,) = best_times(ours, seconds=3)
    errors = np.median(ours()[400:]), np.median(their_errors[400:])
    np.testing.assert_allclose(*errors, rtol=0.2)  # the random numbers differ
    agreement = f"{errors[0]:.2f}, {errors[1]:.2f}"
    print(f"| {label} | {1e3 * own:.0f} | {min(durations) / own:.0f}× | {agreement} |")


if __name__ == "__main__":
    l63, l96 = Twin(DAPPER_63, Lorenz63()), Twin(DAPPER_96, Lorenz96())
    print("| Work | ms | Faster than the peer | Median RMSE: ours, peer's |")
    compare(
        "Lorenz-96, ETKF, N = 24; DAPPER",
        lambda: l96.ours(ETKF(inflation=1.013, rotate=True), 24),
        lambda: l96.dappers(methods.EnKF("Sqrt", 24, infl=1.013, rot=True)),
    )
    compare(
        "Lorenz-96, LETKF, N = 7; DAPPER",
        lambda: l96.ours(LETKF(inflation=1.04, rotate=True, localisation=7.28), 7),
        lambda: l96.dappers(methods.LETKF(7, infl=1.04, rot=True, loc_rad=4)),
    )
    compare(
        "Lorenz-63, ETKF, N = 10; DAPPER",
        lambda: l63.ours(ETKF(inflation=1.02, rotate=True), 10),
        lambda: l63.dappers(methods.EnKF("Sqrt", 10, infl=1.02, rot=True)),
    )
    compare(
        "Lorenz-63, particle filter, N = 100; DAPPER",
        lambda: l63.ours(ParticleFilter(2.4, 0.3), 100),
        lambda: l63.dappers(methods.PartFilt(100, reg=2.4, NER=0.3)),
    )
    compare(
        "Lorenz-96, EnKF, N = 40; filterpy",
        lambda: l96.ours(EnKF(inflation=1.06), 40),
        lambda: l96.filterpys(40),
    )
    plugin = UsersLorenz63()
    bundled, own = best_times(lambda: l63.ours(ETKF(), 100), lambda: l63.ours(ETKF(), 100, plugin))
    print(f"A user's ODE plugin takes {own / bundled:.2f} times as long as the bundled model.")
