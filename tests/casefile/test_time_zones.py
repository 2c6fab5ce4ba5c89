"""Local times in one table of a case, beside dates that state no zone."""

import datetime
import warnings

import cftime
import numpy as np
import pytest

import dafilter as da
from dafilter.filters import ETKF
from dafilter.observations import Gaussian, Identity

MODEL = """
import dafilter as da

class Tank(da.AdditiveNoiseModel):
    names = ["level"]

    def propagate(self, members, t0, t1):
        return members + self.forcing.at(t0)["rain"]
"""
CASE = """
[model]
name = "tank.py:Tank"
time_origin = {origin}
[forcing]
file = "rain.csv"
{forcing}
[prior]
mean = 0.0
variance = 1.0
members = 4
[filter]
name = "etkf"
[[observations]]
file = "level.csv"
time_unit = "hours"
error = {{ name = "gaussian", variance = 1.0 }}
{observations}
"""
BRUSSELS = 'time_zone = "Europe/Brussels"'
SECOND_GAUGE = """
[[observations]]
file = "rain.csv"
columns = { level = "rain" }
time_unit = "hours"
end = "2016-01-02T08:00"
error = { name = "gaussian", variance = 1.0 }
"""


def case_in(folder, observations="", forcing="", offset="", origin='"2016-01-01"', rain="time"):
    rows = [f"2016-01-02 {hour:02}:00,1\n" for hour in range(12)]
    (folder / "rain.csv").write_text(f"{rain},rain\n" + "".join(rows))
    rows = [f"2016-01-02 {hour:02}:00{offset},2\n" for hour in (4, 5, 6)]
    (folder / "level.csv").write_text("time,level\n" + "".join(rows))
    (folder / "tank.py").write_text(MODEL)
    path = folder / "case.toml"
    path.write_text(CASE.format(observations=observations, forcing=forcing, origin=origin))
    return path


@pytest.mark.parametrize(
    ("keys", "doubted"),
    [
        ({"observations": BRUSSELS}, "[forcing] (rain.csv)"),
        ({"forcing": BRUSSELS}, "[observations] (level.csv)"),
        ({"offset": "+01:00"}, "[forcing] (rain.csv)"),
        ({"offset": " CET"}, "[forcing] (rain.csv)"),
        (
            {"observations": BRUSSELS + SECOND_GAUGE, "forcing": BRUSSELS},
            "[observations] (rain.csv)",
        ),
        ({"observations": BRUSSELS, "forcing": 'time_zone = "UTC"'}, None),
        ({"observations": BRUSSELS, "forcing": BRUSSELS}, None),
        ({"observations": BRUSSELS, "rain": "time (UTC)"}, None),
        ({"offset": "Z"}, None),
        ({}, None),
    ],
)
def test_dates_without_a_zone_beside_local_times_are_warned_of(tmp_path, keys, doubted):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        da.run_case(case_in(tmp_path, **keys))
    messages = [str(warning.message) for warning in caught if "zone" in str(warning.message)]
    assert len(messages) == (doubted is not None)
    if doubted:
        assert messages[0].startswith(f"The dates of {doubted} state no zone")
        assert 'time_zone = "UTC"' in messages[0]


@pytest.mark.parametrize(
    ("origin", "printed"),
    [
        ('"2016-01-01"', "2016-01-01 UTC"),
        ('"2016-01-01 UTC"', "2016-01-01 UTC"),
        ('"2016-01-01T00:00+01:00"', "2015-12-31 23:00:00 UTC"),
        ("2016-01-01T00:00:00-05:30", "2016-01-01 05:30:00 UTC"),
    ],
)
def test_the_origin_is_printed_in_utc(cli, tmp_path, origin, printed):
    case = case_in(tmp_path, BRUSSELS, BRUSSELS, origin=origin)
    assert f"hours since {printed}" in cli("check", case)[1]


@pytest.mark.parametrize("as_date", [datetime.datetime, cftime.DatetimeNoLeap])
def test_an_origin_with_an_offset_moves_model_time(as_date):
    class Clockwork(da.AdditiveNoiseModel):
        size = 1
        time_origin = "2016-01-01T00:00+01:00"

        def propagate(self, members, t0, t1):
            return members * 0 + t1

    dates = [as_date(2016, 1, 1, hour) for hour in (2, 3)]
    seen = da.Observations(dates, [np.nan, np.nan], Identity(), Gaussian(1.0), time_unit="hours")
    run = da.assimilate(Clockwork(), seen, ETKF(), [[0.0], [1.0]])
    assert run.forecast_mean[-1].item() == 4.0  # 03:00 UTC is 04:00 at that offset


def test_a_time_in_a_message_says_that_it_is_utc(tmp_path):
    case = case_in(tmp_path, BRUSSELS, BRUSSELS)
    rain = tmp_path / "rain.csv"
    rain.write_text(rain.read_text().replace("05:00,1", "05:00,"))
    with pytest.raises(da.InputError, match="no value at 2016-01-02 04:00:00 UTC"):
        da.run_case(case)
