"""What a user declares of the model and the sensors acts, or the user is told."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter import diagnostics
from dafilter.filters import ETKF, RHF, OpenLoop, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, LogNormal, Periodic, Subset, merge

STEADY = LinearModel(np.eye(2))
UNIT = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * np.sqrt(0.75)  # its covariance is I
PAIR = np.array([[1.0, 0.5], [0.5, 1.0]])


def last_mean(seen, **keys):
    return da.assimilate(STEADY, seen, ETKF(), UNIT, time=0, **keys).analysis_mean.values[-1]


def test_a_changing_network_with_its_own_variances_has_a_free_forecast():
    seen = da.Observations([1, 2], [2.0, 3.0], Identity(), Gaussian([1.0, 2.0]), sensors=[[0], [1]])
    assert_allclose(last_mean(seen, forecast_times=[3]), [1, 1])


def test_correlated_errors_belong_to_one_time_of_a_changing_network():
    values = np.array([[1.0, 2.0], [4.0, 3.0]])
    seen = da.Observations([1, 2], values, Identity(), Gaussian(PAIR), sensors=[[0, 1], [1, 0]])
    precision = np.linalg.inv(PAIR)
    exact = np.linalg.solve(np.eye(2) + 2 * precision, precision @ [1 + 3, 2 + 4])
    assert_allclose(last_mean(seen), exact)


def test_a_correlated_sensor_that_reads_twice_errs_afresh():
    seen = da.Observations([1], [[1.0, 3.0, 2.0]], Identity(), Gaussian(PAIR), sensors=[[0, 0, 1]])
    precision = np.linalg.inv(PAIR)
    exact = np.linalg.solve(np.diag([2, 1]) + precision, precision @ [1, 2] + [3, 0])
    assert_allclose(last_mean(seen), exact)


def test_correlated_errors_survive_a_resume_inside_a_window(tmp_path):
    def series(count):
        both = da.Observations(
            np.arange(count) + 1, np.ones((count, 2)), Identity(), Gaussian(PAIR)
        )
        return merge([both, da.Observations([1.5], [1.0], Subset([0]), Gaussian(1.0))])

    keys = {"window": 2.0, "seed": 0, "out": tmp_path / "run.nc", "resume": True}
    last_mean(series(3), **keys)
    assert_allclose(last_mean(series(6), **keys), last_mean(series(6), window=2.0))


@pytest.mark.parametrize(
    ("key", "by_sensor", "like_the_values"),
    [
        ("span", [[5, 1]], [[1, 5]]),
        ("lower_limit", [[6, -9]], [[-9, 6]]),
        ("withhold", [[True, False]], [[False, True]]),
    ],
)
def test_a_table_like_the_values_pairs_with_them(key, by_sensor, like_the_values):
    keys = {"statistic": "sum"} if key == "span" else {}
    parts = Identity(), Gaussian(1.0)
    plain = da.Observations([5], [[5.0, 1.0]], *parts, **{key: by_sensor}, **keys)
    moved = da.Observations(
        [5], [[1.0, 5.0]], *parts, sensors=[[1, 0]], **{key: like_the_values}, **keys
    )
    assert_allclose(last_mean(moved), last_mean(plain), atol=1e-9)


def test_a_row_of_marks_is_by_sensor_in_a_changing_network():
    sensors = [[1, 0], [0, 1], [1, 0]]
    seen = da.Observations([1, 2, 3], np.ones((3, 2)), sensors=sensors, withhold=[True, False])
    assert_array_equal(seen.withheld, np.array(sensors) == 0)


def test_an_open_loop_goes_past_a_member_that_the_law_rules_out():
    members = np.array([[0.0], [1.0], [2.0], [5.0]])
    seen = da.Observations([0], [2.0], Identity(), LogNormal(0.2))
    run = da.assimilate(LinearModel([[1.0]]), seen, OpenLoop(), members)
    exact = stats.lognorm(0.2, scale=members[1:, 0]).pdf(2.0).sum() / 4
    assert run.log_evidence.item() == pytest.approx(np.log(exact))


class Summed(da.ErrorLaw):
    def variance(self, predicted):
        return np.ones_like(predicted)

    def negative_log_density(self, y, predicted):
        return 0.5 * ((y - predicted) ** 2).sum(-1)


@pytest.mark.parametrize("step", [RHF(), ParticleFilter(), None], ids=["rhf", "pf", "calibrate"])
def test_a_law_of_the_wrong_shape_is_named(step):
    data = da.Likelihood(lambda x: x[:, :1] * [1, 2, 3, 4], Summed(), [2.0, 4.0, 6.0, 8.0])
    with pytest.raises(da.InputError, match=r"Summed.negative_log_density returned shape"):
        da.update(UNIT, data, step) if step else da.calibrate({"a": stats.norm()}, data, seed=0)


def compass():
    model = LinearModel([[1.0]], noise=1.0)
    model.periodic_range = {0: (0, 360)}
    return model


@pytest.mark.parametrize("is_declared_on_the_sensor", [False, True])
def test_persistence_goes_the_shorter_way_round(is_declared_on_the_sensor):
    model, law = compass(), Gaussian(1.0)
    if is_declared_on_the_sensor:
        model, law = LinearModel([[1.0]], noise=1.0), Periodic(law, 360)
    seen = da.Observations(range(10), [359.0, 1.0] * 5, Identity(), law)
    run = da.assimilate(model, seen, ETKF(), [[358.0], [359.0], [359.5]], seed=0)
    assert diagnostics.skill(run).persistence_rmse[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("operator", "period"),
    [(lambda x: x[:, :1], 360), (lambda x: (x + 100) % 360, 360), (np.radians, 2 * np.pi)],
)
def test_a_sensor_that_wraps_round_unannounced_is_pointed_out_once(operator, period):
    def run(law):
        seen = da.Observations([0, 1, 2], [0.1] * 3, operator, law)
        return da.assimilate(compass(), seen, ETKF(), [[358.0], [359.0], [2.0]], seed=0)

    with pytest.warns(da.DafilterWarning, match=f"sensor 0 jumps by about {period:.3g}") as said:
        run(Gaussian(1.0))
    assert len(said) == 1
    run(Periodic(Gaussian(1.0), period))


@pytest.mark.parametrize("operator", [lambda x: np.sin(np.radians(x)), lambda x: (x > 180) * 1.0])
def test_a_sensor_without_a_seam_is_left_in_peace(operator):
    data = da.Likelihood(operator, Gaussian(1.0), [0.0])
    assert np.isfinite(da.update([[358.0], [2.0]], data, ETKF(), model=compass()).log_evidence)


class Crop(da.ForecastModel):
    """Grows each day by its age times `rate`. The age is kept inside the object."""

    names, has_hidden_state, parameters = ("mass",), True, {"rate": 1.0}

    def __init__(self):
        self.days = []

    def advance(self, members, t0, t1, rng):
        for day in range(round(t1 - t0)):
            self.days.append(day)
            members = members + len(self.days) * np.reshape(self.parameters["rate"], (-1, 1))
        return members


DAYS = np.arange(1, 7)
HARVEST = da.Observations(DAYS, DAYS.cumsum(), Identity(), Gaussian(1.0))


def test_an_open_loop_never_shares_hidden_state():
    seen = da.Observations(DAYS, DAYS.cumsum(), Identity(), Gaussian(1.0), withhold=DAYS == 6)
    with pytest.warns(da.DafilterWarning, match="so none is made"):
        run = da.assimilate(Crop(), seen, ETKF(), [[-1.0], [1.0]], time=0)
    assert_allclose(run.forecast_mean[:, 0], DAYS.cumsum())
    with pytest.raises(da.InputError, match="filter `none`"):
        da.assimilate(Crop(), seen, ETKF(), [[-1.0], [1.0]], time=0, open_loop=True)


def test_a_truth_has_a_hidden_state_of_its_own():
    crop = Crop()
    twin = da.simulate(crop, Identity(), Gaussian(1.0), start=[0.0], times=DAYS, seed=0)
    run = da.assimilate(crop, twin.observations, OpenLoop(), [[-1.0], [1.0]])
    assert_allclose(run.forecast_mean, twin.truth)


def test_each_batch_of_a_calibration_has_a_hidden_state_of_its_own():
    prior = {"rate": stats.uniform(0, 3)}
    result = da.calibrate(prior, HARVEST, model=Crop(), start=[0], time=0, runs=60, seed=0)
    assert_allclose(result.run_predictions, result.run_parameters.values * DAYS.cumsum())


class Daily(da.AdditiveNoiseModel):
    size = 2

    def propagate(self, members, t0, t1):
        raise AssertionError("It must be refused before any forecast.")


@pytest.mark.parametrize("model", [STEADY, Daily()], ids=repr)
@pytest.mark.parametrize("times", [[1], [1, 2, 3], ["2024-01-01", "2024-01-02"]], ids=str)
def test_an_absurd_span_is_refused_at_once(model, times):
    values = np.ones((len(times), 2))
    seen = da.Observations(times, values, Identity(), Gaussian(1.0), span=1e12, statistic="sum")
    with pytest.raises(da.InputError, match=r"span of 1e\+12 is too long.*limit is"):
        da.assimilate(model, seen, ETKF(), UNIT)
