"""A forecast does not depend on the model's step, nor on where the run stops it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dafilter as da
from dafilter.filters import ETKF, OpenLoop
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity

PRIOR = [[-1.0], [1.0]]
SHOWERS = np.zeros(49)
SHOWERS[[2, 3, 8, 15]] = 5 * 24  # four wet hours of 5 mm each, in mm a day


class Tank(da.ODEModel):
    names, output_names = ("water",), ("inflow",)

    @staticmethod
    def tendency(x, t, p):
        return (p.rain, p.rain)


class Sampler(da.AdditiveNoiseModel):
    size = 1

    def propagate(self, members, t0, t1):
        return members + (t1 - t0) * self.forcing.at(t0)["rain"]


def rained_on(model, interpolation="previous", start=0.0):
    model.forcing = da.Forcing(start + np.arange(49) / 24, {"rain": SHOWERS}, interpolation)
    return model


@pytest.mark.parametrize("start", [0.0, 60_000.0])
@pytest.mark.parametrize("interpolation", ["previous", "linear"])
@pytest.mark.parametrize("dt", [1.0, 0.25, 0.1, 0.017])
def test_an_ode_takes_in_all_of_the_rain(dt, interpolation, start):
    cycle = da.Cycle(rained_on(Tank(dt=dt), interpolation, start), ETKF(), PRIOR, time=start)
    assert cycle.forecast(start + 1).mean[0] == pytest.approx(20, rel=1e-8)


def test_a_held_value_lasts_to_the_end_of_its_row_far_from_the_origin():
    cycle = da.Cycle(rained_on(Tank(dt=1.0), start=60_000), ETKF(), PRIOR, time=60_000)
    assert_allclose(cycle.forecast(60_000 + 4 / 24).mean, [10, 120], rtol=1e-8)


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_a_total_of_an_output_has_all_of_the_rain(dt):
    total = da.Observations([1], [0.0], lambda x: x[:, 1], Gaussian(1.0), span=1, statistic="sum")
    run = da.assimilate(rained_on(Tank(dt=dt)), total, OpenLoop(), PRIOR)
    assert run.innovation.item() == pytest.approx(-20)


def test_continuous_noise_has_its_variance_over_uneven_steps():
    model = Tank(dt=0.3, continuous_noise=2.0)
    model.forcing = da.Forcing([0, 0.01, 0.9, 1.5], {"rain": np.zeros(4)})
    forecast = da.Cycle(model, ETKF(), np.zeros((40_000, 1)), seed=0).forecast(1.0)
    assert forecast.spread[0] ** 2 == pytest.approx(2.0, rel=0.03)


@pytest.mark.parametrize("dt", [1.0, 0.3])
def test_a_linear_model_takes_in_all_of_a_held_forcing(dt):
    model = rained_on(LinearModel([[1.0]], dt=dt, control=[[dt]]))
    assert da.Cycle(model, ETKF(), PRIOR).forecast(1).mean[0] == pytest.approx(20)


@pytest.mark.parametrize("interpolation", ["previous", "linear"])
def test_a_stop_inside_a_step_does_not_move_its_inputs(interpolation):
    model = LinearModel([[0.5]], control=[[1.0]])
    model.forcing = da.Forcing(range(4), {"rain": [8.0, 0.0, 4.0, 1.0]}, interpolation)
    cycle = da.Cycle(model, ETKF(), PRIOR)
    for time in (0.4, 1.4, 3):
        cycle.forecast(time)
    assert cycle.ensemble.mean[0] == pytest.approx(8 * 0.5**2 + 0 * 0.5 + 4)


@pytest.mark.parametrize("model", [Sampler(), LinearModel([[-0.5]], control=[[1.0]])], ids=repr)
def test_a_model_that_samples_a_finer_forcing_is_pointed_out_once(model):
    seen = da.Observations([1, 2], [0.0, 0.0], Identity(), Gaussian(1.0))
    with pytest.warns(da.DafilterWarning, match=r"rain less often.*row at 0.0833") as said:
        da.assimilate(rained_on(model), seen, ETKF(), PRIOR, time=0)
    assert len(said) == 1


def test_rows_that_repeat_a_value_need_not_be_read():
    model = Sampler()
    model.forcing = da.Forcing(np.arange(5) / 2, {"rain": [3.0, 3, 1, 1, 0]}, "previous")
    cycle = da.Cycle(model, ETKF(), PRIOR)
    cycle.forecast(1)
    assert cycle.forecast(2).mean[0] == 4


def gathered(model, stops):
    """The covariance of the noise after these stops, as the model itself states each part's."""
    total, now = np.zeros((model.size, model.size)), 0.0
    for time in stops:
        forecast = model.forecast(np.eye(model.size), now, time, np.random.default_rng(0))
        own, transition = forecast.noise_covariance, forecast.noise_free.T
        own = own if own.ndim == 2 else own * np.eye(model.size)
        total, now = transition @ total @ transition.T + own, time
    return total


def test_a_part_of_a_step_has_the_noise_of_the_continuous_process():
    track = LinearModel([[1, 1], [0, 1]], noise=[[1 / 3, 1 / 2], [1 / 2, 1]])
    for t in (0.01, 0.3, 2.7):
        assert_allclose(gathered(track, [t]), [[t**3 / 3, t**2 / 2], [t**2 / 2, t]], rtol=1e-5)
    decay = LinearModel([[0.2]], noise=1.0)
    assert gathered(decay, [0.5]).item() == pytest.approx((1 - 0.2) / (1 - 0.2**2))


@pytest.mark.parametrize("seed", range(5))
def test_the_parts_of_a_step_add_up_to_its_noise(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-3, 3, 3)
    matrix = (0.8 * np.eye(3) + 0.15 * rng.standard_normal((3, 3))) * units[:, None] / units
    model = LinearModel(matrix, dt=2.0, noise=units**2)
    total = gathered(model, [*np.sort(rng.uniform(0, 2, 4)), 2.0])
    assert_allclose(total / np.outer(units, units), 2 * np.eye(3), atol=1e-6)


def test_noise_that_no_continuous_process_has_is_pointed_out():
    cycle = da.Cycle(LinearModel([[1, 1], [0, 1]], noise=[0.0, 1.0]), ETKF(), np.eye(2))
    cycle.forecast(1)
    with pytest.warns(da.DafilterWarning, match="multiples of dt = 1"):
        cycle.forecast(1.5)
