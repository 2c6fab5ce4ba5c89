"""What the Basic Model Interface allows a model to do, and so the adapter must bear."""

import os
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dafilter as da
from dafilter._support.registry import find_object
from dafilter.checks import CheckFailure, check_model
from dafilter.models import BMIModel, _bmi

TANKS = """
import os, sys, time
import numpy as np

class Tank:
    "dx/dt = 1"
    kind, units = np.float64, "d"
    def initialize(self, config): self.x, self.t, self.dt = np.zeros(2, self.kind), 0.0, 1.0
    def update(self): self.move(self.dt)
    def update_until(self, t): self.move(t - self.t)
    def move(self, dt): self.x += dt; self.t += dt
    def get_start_time(self): return 0.0
    def get_current_time(self): return self.t
    def get_time_step(self): return self.dt
    def get_time_units(self): return self.units
    def get_var_type(self, name): return str(self.x.dtype)
    def get_var_itemsize(self, name): return self.x.itemsize
    def get_var_nbytes(self, name): return self.x.nbytes
    def set_value(self, name, values): self.x[:] = values.view(self.kind)
    def get_value(self, name, dest): dest.view(self.kind)[:] = self.x

class Shrinking(Tank):
    def update(self): super().update(); self.dt /= 2

class Growing(Tank):
    def update(self): super().update(); self.dt *= 3

class Stepless(Tank):
    def get_time_step(self): return 0.0

class Clockless(Tank):
    def get_current_time(self): raise NotImplementedError

class SingleC(Tank):
    kind = np.float32
    def get_var_type(self, name): return "float"

class Fortran(Tank):
    def get_var_type(self, name): return "double precision"

class Returning(Tank):
    def get_value(self, name, dest): return self.x.copy()

class ReadingLate(Tank):
    def update(self): open("rain.txt").close(); super().update()

class WholeSteps(Tank):
    def update_until(self, t):
        while self.t < t: self.update()

class Global(Tank):
    "All in one module, as wrapped Fortran has it. dx/dt = t."
    x, t, dt = np.zeros(2), 0.0, 1.0
    def initialize(self, config): Global.x[:], Global.t = 0, 0.0; print("hello")
    def move(self, dt): Global.x += dt * (Global.t + dt / 2); Global.t += dt

class Allocated(Global):
    is_allocated = False
    def initialize(self, config):
        assert not Allocated.is_allocated
        Allocated.is_allocated = True

class Stopping(Tank):
    def update(self): os._exit(3) if self.x[0] < 0 else super().update()

class Single(Tank):
    "Only one may ever start in a process."
    count = 0
    def initialize(self, config):
        super().initialize(config)
        Single.count += 1
        if Single.count > 1: self.give_up()

class Aborting(Single):
    def give_up(self): os.abort()

class Exiting(Single):
    def give_up(self): sys.exit(0)

class Hanging(Single):
    def give_up(self): time.sleep(600)

class FreeingTwice(Tank):
    is_freed = False
    def finalize(self):
        if FreeingTwice.is_freed: os._exit(134)
        FreeingTwice.is_freed = True

class NeverStarting(Tank):
    def initialize(self, config): os._exit(2)

class Misconfigured(Tank):
    def initialize(self, config): {}["depth"]

class Remembering(Tank):
    "What it shares is not among its variables."
    last = 0.0
    def initialize(self, config): super().initialize(config); self.seen = Remembering.last
    def move(self, dt): super().move(dt); self.x += self.seen; Remembering.last = self.x[0]
"""


@pytest.fixture
def tank(tmp_path):
    for name, text in {"tanks.py": TANKS, "config.txt": "", "rain.txt": ""}.items():
        (tmp_path / name).write_text(text)

    def make(name, **keys):
        kind = f"tanks.py:{name}" if isinstance(name, str) else name
        return BMIModel(kind, "config.txt", ["x"], folder=tmp_path, **keys)

    return make


KINDS = "Shrinking Growing Stepless Clockless SingleC Fortran Returning ReadingLate"


@pytest.mark.parametrize("name", KINDS.split())
def test_the_models_own_clock_types_and_folder_are_followed(tank, name):
    model, members, folder = tank(name), np.arange(4.0).reshape(2, 2), os.getcwd()
    assert_allclose(model.propagate(model.propagate(members, 0, 1.5), 1.5, 6), members + 6)
    assert os.getcwd() == folder


def test_a_model_that_overshoots_is_refused(tank):
    with pytest.raises(da.InputError, match="whole steps of 1"):
        tank("WholeSteps").propagate(np.zeros((2, 2)), 0, 1.5)


@pytest.mark.parametrize(
    ("units", "in_a_day"),
    [
        ("hr", 24),
        ("Hours", 24),
        ("min", 1440),
        ("3 h", 8),
        ("weeks", 1 / 7),
        ("hr since 2020-1-1", 24),
    ],
)
def test_time_in_any_unit_of_udunits(tank, tmp_path, units, in_a_day):
    kind = type("Timed", (find_object("tanks.py:Tank", tmp_path),), {"units": units})
    cycle = da.Cycle(tank(kind), da.filters.ETKF(), np.eye(2), time="2020-01-01")
    assert_allclose(cycle.forecast("2020-01-02").members, np.eye(2) + in_a_day)


@pytest.mark.parametrize("name", ["Global", "Allocated"])
@pytest.mark.slow
def test_instances_that_share_their_state_get_a_process_each(tank, name):
    model, members = tank(name), np.arange(4.0).reshape(2, 2)
    assert_allclose(model.propagate(model.propagate(members, 0, 1), 1, 2), members + 2)
    assert name != "Global" or "a process for each member" in check_model(model)[-1]


@pytest.mark.parametrize("name", ["Aborting", "Exiting", "Hanging", "FreeingTwice"])
@pytest.mark.slow
def test_a_model_that_a_second_instance_brings_down_gets_processes(tank, name, monkeypatch):
    monkeypatch.setattr(_bmi, "_PATIENCE", 0.0)
    assert_allclose(tank(name).propagate(np.eye(2), 0, 2), np.eye(2) + 2)


@pytest.mark.slow
def test_a_class_that_cannot_be_sent_is_tried_in_a_fork(tank, tmp_path):
    base = find_object("tanks.py:Aborting", tmp_path)
    kind = type("Locked", (base,), {"lock": threading.Lock()})
    assert_allclose(tank(kind).propagate(np.eye(2), 0, 2), np.eye(2) + 2)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("NeverStarting", "could not start: its process ended with exit code 2"),
        ("Misconfigured", r"raised KeyError: 'depth' \(tanks.py, line \d+\) as it started"),
    ],
)
def test_a_model_that_cannot_start_is_an_error(tank, name, message):
    with pytest.raises(da.ModelError, match=message):
        tank(name)


def test_a_process_that_stops_is_one_failed_member(tank):
    with pytest.raises(da.ModelError, match=r"member 1.*exit code 3"):
        tank("Stopping", processes=True).propagate(np.array([[1.0, 1], [-1, 1]]), 0, 1)


def test_the_check_finds_what_is_shared_out_of_sight(tank):
    with pytest.raises(CheckFailure, match="processes = true"):
        check_model(tank("Remembering"))
