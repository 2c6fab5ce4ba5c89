"""Noise during the integration, outputs, perturbed forcing, sums, and the sensors' parameters."""

import numpy as np
import pytest
import xarray as xr
from exact import with_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dafilter as da
from dafilter import checks, diagnostics, plots
from dafilter.filters import ETKF, LETKF, AnchoredKME, EnKF, IEnKF, OpenLoop, ParticleFilter
from dafilter.models import LinearModel
from dafilter.observations import Gaussian, Identity, Named, NegativeBinomial, Subset

both = pytest.mark.parametrize("step", [ETKF(), AnchoredKME()], ids=["etkf", "default"])


class Decay(da.ODEModel):
    size = 1

    @staticmethod
    def tendency(x, t, p):
        return (-x[0],)


@pytest.mark.parametrize("step", [ETKF(), IEnKF()], ids=["etkf", "ienkf"])
@pytest.mark.parametrize("rows", [1, 40])
def test_continuous_noise_gives_the_variance_of_ornstein_and_uhlenbeck(step, rows):
    seen = da.Observations(
        np.arange(1, rows + 1) * 10 / rows, [np.nan] * (rows - 1) + [2.0], Identity(), Gaussian(1.0)
    )
    run = da.assimilate(
        Decay(dt=0.05, continuous_noise=2.0), seen, step, np.zeros((8000, 1)), time=0, seed=0
    )
    assert_allclose(
        [
            run.forecast_spread[-1, 0] ** 2,
            run.analysis_mean[-1, 0],
            2 * run.analysis_spread[-1, 0] ** 2,
        ],
        1,
        atol=0.05,
    )


def test_a_truth_has_it_only_if_asked():
    def end(**keys):
        return da.simulate(
            Decay(continuous_noise=2.0),
            Identity(),
            Gaussian(1),
            start=[1],
            times=[1],
            seed=0,
            **keys,
        ).truth.item()

    assert end() == pytest.approx(np.exp(-1))
    assert abs(end(model_noise=True) - np.exp(-1)) > 0.01


class Tank(da.ODEModel):
    names, output_names, units = ("storage",), ("flow",), ("mm", "mm/d")
    parameters = {"k": 0.5}

    @staticmethod
    def tendency(x, t, p):
        return p.rain - p.k * x[0], p.k * x[0]


class Steps(da.AdditiveNoiseModel):
    names, output_names = ("storage",), ("flow",)

    def propagate(self, members, t0, t1):
        for day in np.arange(t0, t1):
            flow = members[:, 0] / 2
            members = (members[:, 0] - flow + self.forcing.at(day)["rain"])[:, None]
        return np.c_[members, flow]


class OneAtATime(da.MemberModel):
    names, output_names = Steps.names, Steps.output_names

    def advance_member(self, state, t0, t1, rng):
        return Steps.propagate(self, state[None], t0, t1)[0]


def driven(kind, rain=0.0, perturb=None, **keys):
    model = kind(**keys)
    model.forcing = da.Forcing(
        np.arange(30), {"rain": np.full(30, rain)}, "previous", perturb=perturb
    )
    return model


@both
@pytest.mark.parametrize(
    ("kind", "slope", "kept"),
    [(Tank, np.exp(-0.5) / 2, np.exp(-0.5)), (Steps, 0.5, 0.5), (OneAtATime, 0.5, 0.5)],
)
def test_an_output_is_observed_and_stored_but_is_in_no_prior(step, kind, slope, kept):
    model = driven(kind)
    seen = da.Observations([1], [3.0], Named(model, "flow"), Gaussian(1.0))
    run = da.assimilate(
        model, seen, step, with_moments([4], [[4.0]], 30), time=0, truth=[[1.0]], seed=0
    )
    start = 4 + 4 * slope / (4 * slope**2 + 1) * (3 - 4 * slope)
    assert_allclose(run.analysis_mean[0], [kept * start, slope * start])
    assert run.state_name[run.is_output == 1].item() == "flow"
    assert run.rmse_analysis.item() == pytest.approx(abs(kept * start - 1))
    assert "shape" in checks.check_model(model, [4.0])


def test_at_the_priors_time_only_an_ode_knows_its_outputs(tmp_path):
    def run(kind, **keys):
        seen = da.Observations(range(12), [[4.0, 3.0]] * 12, Identity(), Gaussian(1.0))
        return da.assimilate(
            driven(kind, 2.0, noise=0.1),
            seen[: keys.pop("rows", 12)],
            AnchoredKME(),
            with_moments([4], [[4.0]], 30),
            seed=0,
            lag=2,
            **keys,
        )

    assert run(Tank).forecast_mean[0, 1] == pytest.approx(2)
    steps = run(Steps)
    assert steps.observation_flag[:2].values.tolist() == [[0, 5], [0, 0]]
    for name in ("analysis_mean", "smoothed_mean", "smoothed_spread"):
        assert np.argwhere(np.isnan(steps[name].values)).tolist() == [[0, 1]]
    diagnostics.verdicts(steps)
    assert len(plots.overview(steps).axes) == 2
    run(Steps, rows=1, out=tmp_path / "r.nc").close()
    with run(Steps, out=tmp_path / "r.nc", resume=True) as resumed:
        xr.testing.assert_equal(resumed, steps)


def test_a_model_that_forgets_its_outputs_is_told():
    model = Decay()
    model.output_names = ["flow"]
    with pytest.raises(da.ModelError, match=r"1 number.*and then flow"):
        da.Cycle(model, ETKF(), [[0.0], [1.0]])


class Sum(da.ODEModel):
    size = 1

    @staticmethod
    def tendency(x, t, p):
        return (p.rain,)


@pytest.mark.parametrize("times", [[20], np.arange(0.5, 20.1, 0.5)], ids=["one forecast", "many"])
@pytest.mark.parametrize("memory", [0, 3])
@pytest.mark.parametrize("kind", ["offset", "factor"])
def test_perturbed_rain_adds_up_as_an_autoregression(kind, memory, times):
    perturb = {"rain": {kind: 0.4, "correlation_time": memory}}
    seen = da.Observations(times, np.full(len(times), np.nan), Identity(), Gaussian(1.0))
    run = da.assimilate(
        driven(Sum, 2.0, perturb, dt=0.5),
        seen,
        ETKF(),
        np.zeros((6000, 1)),
        time=0,
        seed=0,
        ensembles=0,
    )
    apart = abs(np.subtract.outer(range(20), range(20)))
    covariance = 0.16 * (np.exp(-apart / memory) if memory else apart == 0)
    exact = covariance.sum() if kind == "offset" else 4 * np.expm1(covariance).sum()
    assert run.forecast_mean[-1, 0] == pytest.approx(40, rel=0.01)
    assert run.forecast_spread[-1, 0].item() ** 2 == pytest.approx(exact, rel=0.07)
    assert run.state_name.values.tolist() == ["x", f"rain_{kind}"]


def test_every_kind_of_model_sees_the_same_perturbation():
    def first_step(kind, **keys):
        cycle = da.Cycle(
            driven(kind, 2.0, {"rain": {"factor": 0.3}}, **keys), ETKF(), np.zeros((5, 1)), seed=0
        )
        members = cycle.forecast(1).members
        assert_allclose(members[:, 0], 2 * members[:, -1])
        return members[:, 0]

    linear = first_step(LinearModel, matrix=[[1.0]], control=[1.0])
    assert linear.std() > 0.1
    for kind in (Sum, Steps, OneAtATime):
        assert_allclose(first_step(kind), linear)


def test_the_analysis_corrects_a_lasting_error_of_the_forcing():
    model = driven(Sum, 2.0, {"rain": {"offset": 1.0, "correlation_time": 1e6}}, dt=1)
    seen = da.Observations([5, 10], [15.0, np.nan], Identity(), Gaussian(1e-6))
    run = da.assimilate(model, seen, ETKF(), np.zeros((20, 1)), time=0, seed=0)
    assert_allclose(run.forecast_mean[-1], [30, 1], rtol=1e-3)


@pytest.mark.slow
def test_workers_give_the_same_bits():
    def run(**keys):
        model = driven(Tank, 2.0, {"rain": {"factor": 0.3}}, continuous_noise=0.1, dt=0.25)
        seen = da.Observations(
            [1, 3], [1.0, 2.0], Subset([1]), Gaussian(0.1), withhold=[[False], [True]]
        )
        return da.assimilate(
            model, seen, ETKF(), with_moments([4], [[1.0]], 7), time=0, seed=0, **keys
        )

    xr.testing.assert_equal(run(workers=2), run())


@pytest.mark.parametrize(
    ("perturb", "message"),
    [
        ({"rian": {"factor": 1}}, "Did you mean 'rain'"),
        ({"rain": 0.3}, "a table"),
        ({"rain": {}}, "`factor` or an `offset`"),
    ],
)
def test_a_faulty_perturbation_is_refused(perturb, message):
    with pytest.raises(da.InputError, match=message):
        driven(Sum, perturb=perturb)


@pytest.mark.parametrize(
    "step", [AnchoredKME(), ETKF(), EnKF()], ids=lambda step: type(step).__name__
)
@pytest.mark.parametrize("keys", [{"bounds": (0, 1)}, {"log_transform": True}], ids=str)
def test_fractions_keep_their_sum_without_being_declared(step, keys):
    model = LinearModel(np.eye(3))
    vars(model).update(keys)
    seen = da.Observations([0, 1], [0.95, 0.95], Subset([0]), Gaussian(0.05**2))
    run = da.assimilate(
        model, seen, step, np.random.default_rng(0).dirichlet([1, 1, 1], 40), seed=0
    )
    assert_allclose(run.analysis_ensemble.sum("state"), 1, atol=1e-12)
    assert run.analysis_ensemble.min() >= 0
    assert run.analysis_mean[-1, 0] > stats.beta(1, 2).ppf(0.92)  # of the prior


def test_a_declared_sum_holds_at_each_point_with_few_members_and_noise():
    model = LinearModel(np.eye(30), noise=0.02)
    model.names, model.grid = ("ice", "pond", "water"), {"x": np.arange(10)}
    model.bounds, model.constant_sum = (0, 1), {"ice + pond + water": 1}
    seen = da.Observations(range(3), np.full((3, 10), 0.98), Named(model, "ice"), Gaussian(1e-3))
    run = da.assimilate(
        model,
        seen,
        LETKF(localisation=1),
        da.gaussian_ensemble([0.3] * 30, 0.05, 8, seed=0),
        lag=1,
        seed=0,
    )
    for name in ("forecast_ensemble", "analysis_ensemble", "smoothed_mean"):
        assert_allclose(run[name].values.reshape(-1, 3, 10).sum(axis=1), 1, atol=1e-12)
        assert run[name].min() >= 0
    assert run.analysis_mean[-1, :10].min() > 0.8
    model.constant_sum = {"ice + pond": 3}
    with pytest.raises(da.InputError, match="cannot be 3"):
        da.Cycle(model, ETKF(), np.zeros((2, 30)))


@both
@pytest.mark.parametrize("keys", [{}, {"span": 1, "statistic": "sum"}], ids=["instants", "totals"])
def test_a_reporting_rate(step, keys):
    model = da.Estimating(LinearModel([[1.0]]), sensors={"rho": stats.uniform(0, 1)})
    seen = da.Observations(
        range(10), [30.0] * 10, lambda x, p: p.rho * x[:, 0], Gaussian(1.0), **keys
    )
    run = da.assimilate(model, seen, step, with_moments([100], [[1e-4]], 200), seed=0)
    assert run.analysis_mean[-1, 1] == pytest.approx(0.3, abs=0.005)
    assert run.analysis_spread[-1, 1] == pytest.approx(0.01 / 10**0.5, rel=0.25)


def test_a_sensors_bias_is_exact():
    model = da.Estimating(LinearModel([[1.0]]), sensors={"bias": stats.norm(0, 1)})
    likelihood = da.Likelihood(
        lambda x, p: np.c_[x, x[:, 0] + p["bias"]], Gaussian(1.0), [1.0, 3.0]
    )
    found = da.update(with_moments([0, 0], np.eye(2), 10), likelihood, ETKF(), model=model).ensemble
    assert_allclose(found.mean, np.linalg.solve([[3, 1], [1, 2]], [4, 3]))


@pytest.mark.parametrize(
    "step", [ETKF(), AnchoredKME(), ParticleFilter()], ids=lambda step: type(step).__name__
)
@pytest.mark.one_in(3)
def test_an_unknown_error_size_has_the_posterior_of_the_kalman_filters_evidence(step):
    from exact import local_level

    model, times = LinearModel([[1.0]], noise=0.1), np.arange(200.0)
    y = da.simulate(
        model, Identity(), Gaussian(4.0), start=[0], times=times, model_noise=True, seed=0
    ).observations.values
    sizes = np.geomspace(1, 4, 60)
    evidence = np.array(
        [local_level(times, y, np.full(y.shape, s**2), 0.1, 0, 1)[2] for s in sizes]
    )
    weights = np.exp(evidence - evidence.max()) * stats.norm.pdf(np.log(sizes), np.log(0.7))
    mean = np.average(sizes, weights=weights)
    spread = np.average((sizes - mean) ** 2, weights=weights) ** 0.5
    seen = da.Observations(times, y, Identity(), lambda p: Gaussian(p.sd**2))
    whole = da.Estimating(model, sensors={"sd": stats.lognorm(1, scale=0.7)})
    run = da.assimilate(whole, seen, step, with_moments([0], [[1.0]], 300), seed=0)
    assert run.analysis_mean[-1, 1] == pytest.approx(mean, abs=spread)
    assert run.analysis_spread[-1, 1] == pytest.approx(spread, rel=0.25)
    assert run.observation_error[-1, 0] == pytest.approx(mean, rel=0.1)


def test_an_unknown_dispersion_of_counts():
    counts = stats.nbinom(3, 3 / 53).rvs((60, 5), random_state=0)
    seen = da.Observations(
        range(60), counts, lambda x: x.repeat(5, 1), lambda p: NegativeBinomial(p.k)
    )
    whole = da.Estimating(LinearModel([[1.0]]), sensors={"k": stats.lognorm(1.5, scale=10)})
    run = da.assimilate(whole, seen, AnchoredKME(), with_moments([50], [[25.0]], 60), seed=0)
    k, mean = np.meshgrid(np.linspace(1, 8, 70), np.linspace(40, 62, 20))
    logs = stats.nbinom(k, k / (k + mean)).logpmf(counts.reshape(-1, 1, 1)).sum(axis=0)
    logs += stats.lognorm(1.5, scale=10).logpdf(k) + stats.norm(50, 5).logpdf(mean)
    exact = np.average(k, weights=np.exp(logs - logs.max()))
    assert run.analysis_mean[-1, 1] == pytest.approx(exact, abs=0.1)


def test_a_parameter_that_nothing_reads_or_that_does_not_exist():
    def run(operator, law=None):
        whole = da.Estimating(LinearModel([[1.0]]), sensors={"rho": stats.uniform(0, 1)})
        da.assimilate(
            whole,
            da.Observations([0], [1.0], operator, law or Gaussian(1)),
            OpenLoop(),
            [[0.0], [1.0]],
        )

    with pytest.raises(da.InputError, match=r"'rho'.*No operator"):
        run(Identity())
    with pytest.raises(da.InputError, match="Did you mean 'rho'"):
        run(lambda x, p: p.rhoo * x[:, 0])
    with pytest.raises(da.InputError, match="Unknown parameter 'sd'"):
        da.update(
            [[0.0], [1.0]], da.Likelihood(Identity(), lambda p: Gaussian(p.sd), [1.0]), ETKF()
        )


def test_a_result_with_outputs_and_perturbations_is_a_prior(tmp_path):
    from dafilter.observations import read_ensemble

    model = da.Estimating(
        driven(Steps, 2.0, {"rain": {"factor": 0.3}}), sensors={"bias": stats.norm()}
    )
    seen = da.Observations([1, 2], [2.0, 2.0], lambda x, p: x[:, 1] + p.bias, Gaussian(1))
    with da.assimilate(
        model, seen[:1], ETKF(), with_moments([4], [[1.0]], 9), time=0, out=tmp_path / "r.nc"
    ) as first:
        prior = read_ensemble(tmp_path / "r.nc", model)
        assert_array_equal(
            da.Cycle(model, ETKF(), prior, time=1).ensemble.members, first.analysis_ensemble[-1]
        )
