"""Model time counts from a date that the user can state, and that is never a silent accident."""

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter.diagnostics._summary import key_figures
from dafilter.filters import ETKF
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity

PRIOR = [[-1.0], [1.0]]
BY_JULY = 10 * (1 - np.cos(2 * np.pi * 181 / 365))


class Season(da.AdditiveNoiseModel):
    names, parameters = ("warmth",), {"height": 10.0}

    def propagate(self, members, t0, t1):
        change = np.cos(2 * np.pi * t0 / 365) - np.cos(2 * np.pi * t1 / 365)
        return members + np.reshape(self.parameters["height"], (-1, 1)) * change


class Holiday(da.ODEModel):
    names, dt = ("visits",), 1.0

    @staticmethod
    def tendency(x, t, p):
        return (1.0 if 358 < t < 360 else 0.0,)


class Steps(da.ForecastModel):
    size = 1

    def advance(self, members, t0, t1, rng):
        for day in range(int(t0), int(t1)):
            members = 0.99 * members + rng.standard_normal() + self.forcing.at(day)["rain"] * 0
        return members


def seen_from(first, **keys):
    return da.Observations([first, "2023-07-01"], [np.nan, 20.0], Identity(), Gaussian(1.0), **keys)


def season(origin="2023-01-01"):
    model = Season()
    model.time_origin = origin
    return model


@pytest.mark.parametrize("first", ["2023-01-01", "2023-04-01", "2023-06-30"])
def test_a_stated_origin_gives_one_forecast_whichever_row_comes_first(first):
    run = da.assimilate(season(), seen_from(first), ETKF(), PRIOR, time="2023-01-01")
    assert run.forecast_mean[-1].item() == pytest.approx(BY_JULY)
    assert run.model_time[-1] == 181
    assert key_figures(run)["model time"] == "in days from 2023-01-01 UTC"


def test_a_cycle_and_a_calibration_count_from_it_too():
    cycle = da.Cycle(season("2022-01-01"), ETKF(), PRIOR, time="2023-01-01")
    assert cycle.time == 365
    assert cycle.forecast("2023-07-01").mean.item() == pytest.approx(BY_JULY)
    prior, keys = {"height": stats.uniform(0, 20)}, {"runs": 20, "members": 10, "seed": 0}
    seen = seen_from("2023-04-01")
    result = da.calibrate(prior, seen, model=season(), start=[0], time="2023-01-01", **keys)
    assert np.allclose(result.run_predictions[:, -1], result.run_parameters[:, 0] * BY_JULY / 10)


def test_the_prior_still_holds_at_the_first_row():
    run = da.assimilate(season(), seen_from("2023-04-01"), ETKF(), PRIOR)
    assert run.forecast_mean[0].item() == 0


def counted_from_the_first_row():
    model = LinearModel([[1.0]], control=[[1.0]])
    model.forcing = da.Forcing([0, 400], {"rain": [0.0, 1.0]})
    return model


@pytest.mark.parametrize("make", [Season, Holiday, counted_from_the_first_row])
@pytest.mark.parametrize("unit", ["days", "months"])
def test_a_model_that_reads_an_unstated_time_is_pointed_out(make, unit):
    with pytest.warns(da.DafilterWarning, match='time_origin = "2023-04-01 UTC"'):
        run = da.assimilate(make(), seen_from("2023-04-01", time_unit=unit), ETKF(), PRIOR)
    assert run.model_time[0] == 0  # the released clock


def test_a_model_that_only_counts_its_steps_is_left_in_peace():
    model = Steps()
    model.forcing = da.Forcing(["2022-01-01", "2024-01-01"], {"rain": [0.0, 1.0]})
    assert da.assimilate(model, seen_from("2023-04-01"), ETKF(), PRIOR).sizes["time"] == 2


def test_a_resume_cannot_move_the_origin(tmp_path):
    keys = {"out": tmp_path / "run.nc", "resume": True}
    da.assimilate(season(), seen_from("2023-04-01")[:1], ETKF(), PRIOR, **keys).close()
    with pytest.raises(da.InputError, match="time_origin"):
        da.assimilate(season("2023-02-01"), seen_from("2023-04-01"), ETKF(), PRIOR, **keys)
