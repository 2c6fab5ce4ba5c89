"""Totals, means and windows, against the exact posterior."""

import numpy as np
import pandas as pd
import pytest
import rotor
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter import diagnostics, filters, plots
from dafilter._support import capacity
from dafilter.filters import EAKF, ETKF, LETKF, AnchoredKME, IEnKF, IEnKS
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, LogNormal, Subset, merge

TOTALS = rotor.observed(
    [3, 4.5, 9, 10, 14], sensors=[0], span=[3, 1.5, 7, 0.25, 4], statistic="sum"
)
MEANS = rotor.observed([2, 7, 12], sensors=[1], span=2, statistic="mean")
INSTANTS = rotor.observed([0, 1, 2.5, 4, 6, 9, 11, 13])
KINDS = [TOTALS, MEANS, INSTANTS]
EXACT_STEPS = {
    "etkf": ETKF(),
    "rotated": ETKF(rotate=True),
    "letkf": LETKF(localisation=1e9),
    "eakf": EAKF(),
    "ienkf": IEnKF(),
    "ienks": IEnKS(lag=3, rotate=True),
    "local ienks": IEnKS(localisation=1e9),
}


@pytest.mark.parametrize("window", [None, 4.0])
@pytest.mark.parametrize("name", EXACT_STEPS)
def test_overlapping_spans_among_instants_are_exact(name, window):
    run = da.assimilate(
        rotor.model(), merge(KINDS), EXACT_STEPS[name], rotor.prior(), window=window, lag=2, seed=0
    )
    rotor.assert_exact(run, KINDS)
    rotor.assert_exact(run, KINDS, "smoothed", lag=2)
    if name in ("etkf", "eakf"):
        assert run.log_evidence.sum() == pytest.approx(rotor.exact(KINDS, 14)[2], abs=1e-9)


def test_a_window_has_one_row_at_its_end_and_keeps_each_values_own_time():
    run = da.assimilate(rotor.model(), INSTANTS, ETKF(), rotor.prior(), window=5)
    assert_array_equal(run.time, [5, 10, 13])  # the last ends with the observations
    assert_array_equal(run.observation_time[0], np.repeat([0, 1, 2.5, 4], 2))
    assert_array_equal(run.sensor_index[1], [0, 1, 0, 1, -1, -1, -1, -1])
    first = rotor.H @ rotor.exact([], 2.5)[0]
    assert_allclose(run.innovation[0, 4:6], INSTANTS.values[2] - first)
    last = rotor.H @ rotor.exact(INSTANTS, 2.5, until=5)[0]
    assert_allclose(run.analysis_residual[0, 4:6], INSTANTS.values[2] - last)
    (drawn,) = [line for line in plots.trajectory(run).lines if line.get_label() == "analysis"]
    assert len(drawn.get_xdata()) == 3


def test_errors_are_correlated_within_a_row_but_not_across_a_window():
    seen = INSTANTS.using(INSTANTS.operator, Gaussian([[1.0, 0.6], [0.6, 0.5]]))
    runs = [da.assimilate(rotor.model(), seen, ETKF(), rotor.prior(), window=w) for w in (None, 5)]
    assert_allclose(runs[0].analysis_mean[-1], runs[1].analysis_mean[-1])


@pytest.mark.parametrize(
    "name", ["AnchoredKME", "EnKF", "EnKFN", "KAKMED", "KMED", "MPF", "ParticleFilter", "RHF"]
)
def test_every_filter_takes_them(name):
    members = 2000 if name == "ParticleFilter" else 60 if name == "MPF" else 150
    kinds = [kind[:2] for kind in KINDS]
    for kind, values in zip(
        kinds, ([[2.0], [0.0]], [[-2.0], [0.0]], [[1.5, -2], [0.5, -2]]), strict=True
    ):
        kind.values = np.array(values)  # such as the prior allows
    run = da.assimilate(
        rotor.model(),
        merge(kinds),
        getattr(filters, name)(),
        rotor.prior(members),
        window=2.5,
        seed=0,
    )
    mean, covariance, _ = rotor.exact(kinds, 7)
    spread = np.sqrt(np.diag(covariance))
    assert (abs(run.analysis_mean[-1] - mean) < 0.7 * spread).all()
    assert_allclose(run.analysis_spread[-1], spread, rtol=0.5)


class Rate(da.AdditiveNoiseModel):
    size = 1

    def propagate(self, members, t0, t1):
        return members


@pytest.mark.parametrize("step", [ETKF(), AnchoredKME()], ids=["etkf", "default"])
@pytest.mark.parametrize("values", [[70, 70, 70], [70, np.nan, 70]])
def test_weekly_totals_give_the_daily_rate_whatever_else_comes(step, values):
    weekly = da.Observations(
        [7, 14, 21], values, Identity(), Gaussian(25.0), span=7, statistic="sum"
    )
    daily = da.Observations([6, 13, 20], [10.0] * 3, Identity(), Gaussian(25.0))
    run = da.assimilate(
        Rate(), merge([weekly, daily]), step, with_moments([4], [[25.0]], 40), seed=0
    )
    precision = (1 + 3 + 49 * np.isfinite(values).sum()) / 25
    assert_allclose(run.analysis_mean[-1], 10 - 6 / 25 / precision)
    assert_allclose(run.analysis_spread[-1], precision**-0.5)


class Decay(da.ODEModel):
    size = 1

    @staticmethod
    def tendency(x, t, p):
        return (p.rain - x[0],)


class Daily(da.MemberModel):
    """It cannot stop within a day."""

    size, output_names = 1, ("outflow",)

    def advance_member(self, state, t0, t1, rng):
        assert t0 % 1 == t1 % 1 == 0
        for _ in range(int(t1 - t0)):
            state = state / 2
        return state[0], state[0]


def predicted(model, operator, **keys):
    seen = da.Observations([3], [0.0], operator, Gaussian(1), span=3, **keys)
    return -da.assimilate(model, seen, ETKF(), with_moments([8], [[1.0]], 3)).innovation.item()


def test_the_integral_of_each_kind_of_model():
    ode = Decay(dt=0.013)
    ode.forcing = da.Forcing([0, 1, 2], {"rain": [0, 5, 0]}, "previous")
    end = 8 * np.exp(-3) + 5 * (1 - np.exp(-1)) * np.exp(-1)
    assert predicted(ode, Identity(), statistic="sum") == pytest.approx(8 + 5 - end, abs=1e-8)
    assert predicted(Daily(), Subset([1]), statistic="sum") == pytest.approx(4 + 2 + 1)
    assert predicted(Daily(), Subset([0]), statistic="mean") == pytest.approx((4 + 4 + 2 + 0.5) / 3)
    assert predicted(LinearModel([[-0.5]]), Identity(), statistic="sum") == pytest.approx(
        4 - 4 + 2 - 0.5
    )


def test_a_total_knows_of_the_noise_within_its_span():
    seen = da.Observations([4], [0.0], Identity(), Gaussian(1), span=4, statistic="sum")
    run = da.assimilate(
        LinearModel([[1.0]], dt=0.25, noise=1), seen, ETKF(), np.zeros((4000, 1)), seed=0
    )
    assert run.predicted_spread.item() ** 2 == pytest.approx(4**3 / 3, rel=0.06)


def test_totals_with_relative_errors_stay_positive():
    model = Rate()
    model.log_transform = True
    weekly = da.Observations(
        [7, 14], [0.7, 0.7], Identity(), LogNormal(0.1), span=7, statistic="sum"
    )
    prior = np.exp(with_moments([0], [[4.0]], 40))
    run = da.assimilate(model, weekly, AnchoredKME(), prior, seed=0)
    assert run.analysis_mean[-1].item() == pytest.approx(0.1, rel=0.03)


def test_dates_durations_and_the_default_start():
    days = pd.date_range("2024-01-08", periods=2, freq="7D")
    seen = da.Observations(
        days, [7.0, 7.0], Identity(), Gaussian(1), span=pd.Timedelta("7D"), statistic="sum"
    )
    run = da.assimilate(LinearModel([[1.0]]), seen, ETKF(), with_moments([0], [[1e8]], 3))
    assert_allclose(run.analysis_mean, 1, atol=1e-8)
    with pytest.raises(
        da.InputError, match=r"from 2024-01-01 UTC to 2024-01-08.*`time` to 2024-01-01"
    ):
        da.assimilate(LinearModel([[1.0]]), seen, ETKF(), [[0.0], [1.0]], time="2024-01-03")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"span": 7}, "go together"),
        ({"statistic": "sum"}, "go together"),
        ({"span": 7, "statistic": "total"}, "Unknown statistic"),
        ({"span": -1, "statistic": "sum"}, "0 or more"),
        ({"span": [1, 2], "statistic": "sum"}, "each time or for each sensor"),
        ({"span": [1, 2, 3], "statistic": "sum"}, "has shape"),
    ],
)
def test_a_faulty_span_is_refused(keys, message):
    with pytest.raises(da.InputError, match=message):
        rotor.observed([7, 14], **keys)


def test_a_window_or_a_lag_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "available_memory", lambda: 1e9)
    large = {"model.size": 2000, "twin.cycles": 2000, "output.ensembles": 0}
    with pytest.raises(da.InputError, match=r"GB of memory.*Shorten `lag`"):
        da.run_case("lorenz96", large | {"output.lag": 2000})
    with pytest.raises(da.InputError, match=r"GB of memory.*Shorten `window`"):
        da.run_case("lorenz96", large | {"window": 100.0})
    with pytest.raises(da.InputError, match="multiple of the interval"):
        da.run_case("lorenz96", {"window": 0.12})


@pytest.mark.parametrize(
    "table", [{"name": "letkf", "localisation": 7, "inflation": 1.08}, {}], ids=str
)
@pytest.mark.one_in(2)
def test_windows_on_lorenz96_with_ten_members(table, tmp_path):
    settings = {"filter": table, "prior.members": 10, "twin.cycles": 800, "twin.burn_in": 200}
    run = da.run_case("lorenz96", settings | {"window": 0.2})
    assert run.sizes["time"] == 200
    assert diagnostics.rmse_and_spread(run).rmse < 0.27
    assert diagnostics.innovation_statistics(run).observations.values.tolist() == [600] * 40
    with da.run_case("lorenz96", settings | {"window": 0.2}, out=tmp_path / "run.nc") as stored:
        xr.testing.assert_equal(stored, run)
