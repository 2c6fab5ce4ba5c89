"""A cycle script: four filters on one Lorenz-63 twin experiment, with only four members.

Run it with `python -m dafilter.cases.compare_filters`.
"""

import numpy as np

import dafilter as da
from dafilter.filters import ETKF, KAKMED, MPF, EnKF
from dafilter.models import Lorenz63
from dafilter.observations import Gaussian, Identity


def main() -> None:
    start = [-0.587, -0.563, 16.870]
    model = Lorenz63(dt=0.01, noise=0.014)
    times = 0.1 * np.arange(1, 401)
    twin = da.simulate(model, Identity(), Gaussian(0.7), start=start, times=times, seed=0)
    prior = da.gaussian_ensemble(start, 0.01, members=4, seed=1)
    for step in (EnKF(), ETKF(), KAKMED(), MPF(prior_score="gaussian")):
        run = da.assimilate(model, twin.observations, step, prior, truth=twin.truth, seed=2)
        print(f"{type(step).__name__:<8} RMSE {float(run.rmse_analysis[20:].mean()):.3f}")


if __name__ == "__main__":
    main()
