"""What DAPPER itself scores on the three set-ups where we miss the figure that it lists."""

import contextlib
import io
import os

import numpy as np

os.environ["MPLBACKEND"] = "agg"
with contextlib.redirect_stdout(io.StringIO()):
    import dapper
    import dapper.tools.progressbar
    from dapper.da_methods import LETKF, EnKF
    from dapper.mods.KS.bocquet2019 import HMM as KS
    from dapper.mods.Lorenz96.spantini2019 import HMM as HARD

dapper.tools.progressbar.disable_progbar = True
SET_UPS = {
    "lorenz96-hard, letkf": (HARD, lambda: LETKF(60, infl=1.02, loc_rad=4)),
    "kuramoto-sivashinsky, etkf": (KS, lambda: EnKF("Sqrt", 20, infl=1.03, rot=True)),
    "kuramoto-sivashinsky, letkf": (KS, lambda: LETKF(6, infl=1.06, rot=True, loc_rad=25 / 1.82)),
}

if __name__ == "__main__":
    for label, (setup, make) in SET_UPS.items():
        scores = []
        for seed in range(1, 6):
            dapper.set_seed(seed)
            method = make()
            method.assimilate(setup, *setup.simulate(), liveplots=False)
            scores.append(method.stats.err.rms.a[setup.tseq.masko].mean())
        print(f"{label}: median {np.median(scores):.3f} of {np.round(scores, 3)}", flush=True)
