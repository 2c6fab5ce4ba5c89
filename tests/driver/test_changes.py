"""A resume notices whatever has changed that matters."""

import numpy as np
import pytest

import dafilter as da
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Identity

SEEN = da.Observations(np.arange(6.0), np.ones((6, 2)), Identity(), Gaussian(1.0))


class Rained(da.AdditiveNoiseModel):
    names, drain = ("a", "b"), 0.9
    parameters = {"time": 1.0, "workers": 1.0}

    def propagate(self, members, t0, t1):
        return self.drain * members + self.forcing.at((t0 + t1) / 2)["rain"]


def made(**changes):
    model = Rained()
    vars(model).update({"forcing": rain(), "positions": [0, 1]} | changes)
    return model


def rain(fourth=3.0, interpolation="linear"):
    return da.Forcing([0, 1, 2, 3, 6], {"rain": [0, 1, 2, fourth, 0]}, interpolation)


@pytest.fixture
def resume(tmp_path):
    def run(model, seen=SEEN, **keys):
        prior = da.gaussian_ensemble([0, 0], 1, 5, seed=0)
        da.assimilate(
            model, seen, ETKF(**keys), prior, seed=0, out=tmp_path / "run.nc", resume=True
        ).close()

    run(made(), SEEN[:4])
    return run


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"forcing": rain(interpolation="previous")}, "forcing.interpolation"),
        ({"forcing": rain(fourth=9)}, "forcing of its past"),
        ({"positions": [0, 100]}, "positions"),
        ({"positions": da.Space([0, 1], period=2)}, "period"),
        ({"names": ("b", "a")}, "components"),
        ({"parameters": {"time": 2.0, "workers": 1.0}}, "model.time"),
        ({"parameters": {"time": 1.0, "workers": 2.0}}, "parameters.workers"),
    ],
)
def test_a_change_is_refused_by_name(resume, changes, named):
    with pytest.raises(da.InputError, match=named):
        resume(made(**changes))
    resume(made())


def test_a_changed_constant_of_the_class_gives_a_warning(resume, monkeypatch):
    monkeypatch.setattr(Rained, "drain", 0.5)
    with pytest.warns(da.DafilterWarning, match="constant of the model"):
        resume(made())


def test_switching_localisation_on_is_a_change(resume):
    with pytest.raises(da.InputError, match="localisation was None"):
        resume(made(), localisation="auto")
