"""What a localised filter costs when it is written outside the package, beside our LETKF."""

import sys
from pathlib import Path

import numpy as np
from timing import best_times

import dafilter as da
from dafilter.filters import ETKF, LETKF
from dafilter.observations import Gaussian, Subset

sys.path.append(str(Path(__file__).parents[1] / "tests/helpers"))
from outside_filters import PlainETKF, only_calling_super

SIDE, MEMBERS, SENSORS, HALF_WIDTH = 96, 40, 2000, 5.0


class Reusing(da.BlockStep):
    """A new class, whose phases hand on to an ETKF's."""

    def prepare(self, predictions, rng):
        return ETKF().prepare(predictions, rng)

    def apply(self, prepared, block, domains):
        return ETKF().apply(prepared, block, domains)


FILTERS = {
    "A subclass of `ETKF` whose `analyse` calls `super()`": only_calling_super(ETKF),
    "A subclass of `LETKF` that does so": only_calling_super(LETKF),
    "A `BlockStep` whose phases call the ETKF's": Reusing,
    "A `BlockStep` in plain NumPy": PlainETKF,
}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
    prior = da.Ensemble(rng.normal(size=(MEMBERS, len(places))), space=da.Space(places))
    observed = Subset(rng.choice(len(places), SENSORS, replace=False))
    likelihood = da.Likelihood(observed, Gaussian(1.0), rng.normal(size=SENSORS))

    def task(kind):
        return lambda: da.update(prior, likelihood, kind(localisation=HALF_WIDTH)).ensemble.members

    print("| Written outside as | Seconds | Multiple of our LETKF's time |")
    for label, kind in FILTERS.items():
        np.testing.assert_allclose(task(kind)(), task(LETKF)(), atol=1e-9)
        ours, outside = best_times(task(LETKF), task(kind))
        print(f"| {label} | {outside:.2f} | {outside / ours:.2f} |")
