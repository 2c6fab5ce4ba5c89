"""The peak memory of localised cycles on 500×500 points, in ensembles.

It leaves out what the imports take, and the rows of the result, which grow with the cycles.
"""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import dafilter as da
from dafilter.filters import LETKF, AnchoredKME, EnKF
from dafilter.observations import Gaussian, Subset

SIDE, MEMBERS = 500, 40
STEPS = {
    "letkf": LETKF(localisation=5, inflation=1.04, rotate=True),
    "enkf": EnKF(localisation=5),
    "default": AnchoredKME(localisation=5),
    "default, white noise": AnchoredKME(localisation=5),
}


class Damped(da.AdditiveNoiseModel):
    def __init__(self, side: int) -> None:
        self.grid = {"y": np.arange(side), "x": np.arange(side)}
        super().__init__()

    def propagate(self, members, t0, t1):
        result = np.roll(members, 1, axis=1)
        result *= 0.9
        return result


def cycle(name: str, side: int, cycles: int) -> int:
    rng, sensors = (
        np.random.default_rng(0),
        np.arange(side * side).reshape(side, side)[::2, ::2].ravel(),
    )
    prior, values = (
        rng.standard_normal((MEMBERS, side * side)),
        rng.normal(size=(cycles, len(sensors))),
    )
    for member in prior if name == "default" else ():
        member[:] = 10 * gaussian_filter(member.reshape(side, side), 3).ravel()
    seen = da.Observations(1 + np.arange(cycles), values, Subset(sensors), Gaussian(1.0))
    run = da.assimilate(Damped(side), seen, STEPS[name], prior, time=0, ensembles=0, seed=0)
    assert run.analysis_spread[0].mean() < run.forecast_spread[0].mean()
    return sum(variable.nbytes for variable in run.data_vars.values())


def peak() -> float:
    """Linux's `ru_maxrss` starts at that of the parent process, which would hide some of the growth."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


if __name__ == "__main__":
    if sys.argv[1:]:
        cycle(sys.argv[1], 30, 2)  # so that the imports include the compiled code
        before = peak()
        result = cycle(sys.argv[1], SIDE, int(sys.argv[2]))
        print(f"{(peak() - before - result) / (8 * MEMBERS * SIDE**2):.1f}")
    else:
        print("| Filter | One cycle | Twenty cycles |")
        for name in STEPS:
            cycle(name, 30, 2)
            found = [
                subprocess.check_output([sys.executable, __file__, name, k], text=True)
                for k in ("1", "20")
            ]
            print(f"| {name} | {found[0].strip()} | {found[1].strip()} |", flush=True)
