"""Ctrl-C at the worst moment: while compiled code hands back its result."""

import subprocess
import sys

SCRIPT = """
import signal, sys
import numpy as np
import dafilter as da
from dafilter.filters import AnchoredKME
from dafilter.models import Lorenz63
from dafilter.observations import Gaussian, Identity

signal.signal(signal.SIGINT, signal.default_int_handler)
model, step, prior = Lorenz63(), AnchoredKME(), da.gaussian_ensemble([1, 1, 20], 1, 9, seed=0)
seen = da.Observations(range(4), np.ones((4, 3)), Identity(), Gaussian(1))
likelihood = da.Likelihood(Identity(), Gaussian(1), [1, 1, 20])
works = [
    lambda: da.update(prior, likelihood, step),
    lambda: da.Cycle(model, step, prior).assimilate(likelihood),
    lambda: da.assimilate(model, seen, step, prior),
    lambda: da.assimilate(model, seen, step, prior, out="run.nc", overwrite=True).close(),
]

def interrupt(frame, event, found):
    is_lookup = event == "return" and frame.f_code.co_name == "_numba_unpickle"
    if is_lookup and getattr(found, "__name__", "") == "Spectrum":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

for work in works:
    work()
    sys.setprofile(interrupt)
    try:
        work()
    except KeyboardInterrupt:
        print("stopped")
"""


def test_ctrl_c_raises_and_never_crashes(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["stopped"] * 4), done.stderr
