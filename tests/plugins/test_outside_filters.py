"""A filter from outside the package gets the plan and the results that a bundled one gets."""

import numpy as np
import pytest
import routes
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from outside_filters import PlainETKF, only_calling_super, transform, transformed

import dafilter as da
from dafilter import filters
from dafilter._localisation import blocks
from dafilter.checks import CheckFailure, check_filter
from dafilter.observations import Gaussian

PROBLEM = routes.Problem.drawn(0, "etkf", None, 120)
HALF_WIDTH = routes.HALF_WIDTH
SETTINGS = "none", HALF_WIDTH, "auto"


def updated(step):
    parts = PROBLEM.prior, PROBLEM.likelihood(0), step
    return da.update(*parts, model=PROBLEM.model(), seed=1).ensemble.members


def cycled(step):
    run = da.assimilate(PROBLEM.model(), PROBLEM.series(), step, PROBLEM.prior, seed=1)
    return run.analysis_ensemble.values[-1]


def by_chunks(step, **more):
    """It is refused unless the step goes by tiles, and stays lazy if it does."""
    chunked = PROBLEM.dataset().chunk(x=25)
    result = da.analyse(chunked, PROBLEM.series(slice(1)), step, seed=1, **more)
    assert result.level.chunks
    return result.level.values


ROUTES = updated, cycled, by_chunks


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("localisation", SETTINGS)
def test_a_rewritten_etkf_gives_our_results(route, localisation):
    settings = {"localisation": localisation, "inflation": 1.1, "rotate": True}
    assert_allclose(route(PlainETKF(**settings)), route(filters.ETKF(**settings)), atol=1e-11)


@pytest.mark.parametrize("localisation", SETTINGS)
@pytest.mark.parametrize("name", ["ETKF", "LETKF", "EnKF", "EAKF", "EnKFN", "AnchoredKME"])
def test_a_subclass_that_calls_super_gives_the_same_bits(name, localisation):
    base = getattr(filters, name)
    subclass = only_calling_super(base)
    is_whole = (name, localisation) == ("AnchoredKME", "none")
    for route in (updated, cycled) if is_whole else ROUTES:
        subclass.calls.clear()
        expected = route(base(localisation=localisation))
        assert_array_equal(route(subclass(localisation=localisation)), expected)
        assert subclass.calls


@pytest.mark.parametrize("base", [filters.ETKF, filters.KMED])
def test_such_a_subclass_is_called_once_and_not_for_each_position(base):
    subclass = only_calling_super(base)
    assert_array_equal(updated(subclass(localisation=2.0)), updated(base(localisation=2.0)))
    assert subclass.calls == [PROBLEM.prior.shape]


def test_what_a_subclass_changes_before_super_acts_in_every_tile():
    class Doubtful(filters.ETKF):
        def analyse(self, prior, likelihood, rng):
            wider = Gaussian(4 * likelihood.error.variance(likelihood.y))
            return super().analyse(
                prior, da.Likelihood(likelihood.operator, wider, likelihood.y), rng
            )

    likelihood = PROBLEM.likelihood(0)
    wider = da.Likelihood(likelihood.operator, Gaussian(4 * PROBLEM.variances), likelihood.y)
    for localisation in ("none", HALF_WIDTH):
        step = filters.ETKF(localisation=localisation)
        expected = da.update(PROBLEM.prior, wider, step, model=PROBLEM.model()).ensemble.members
        for route in (updated, by_chunks):
            assert_allclose(route(Doubtful(localisation=localisation)), expected, atol=1e-12)


class OwnAnalysis(filters.ETKF):
    def analyse(self, prior, likelihood, rng):
        weights = transform(likelihood.residuals(prior.members)[0])
        return da.Analysis(da.Ensemble(transformed(weights, prior.members)))


class SuperOnlyForOneMember(OwnAnalysis):
    """Its code names `super`, but does not get there."""

    def analyse(self, prior, likelihood, rng):
        if len(prior.members) == 1:
            return super().analyse(prior, likelihood, rng)
        return filters.ETKF().analyse(prior, likelihood, rng)


class WithAFurtherColumn(filters.ETKF):
    def analyse(self, prior, likelihood, rng):
        wider = da.Ensemble(np.column_stack([prior.members, prior.members[:, 0]]))
        operator = likelihood.operator
        of_wider = da.Likelihood(lambda x: operator(x[:, :-1]), likelihood.error, likelihood.y)
        members = super().analyse(wider, of_wider, rng).ensemble.members
        return da.Analysis(da.Ensemble(members[:, :-1]))


class SometimesSuper(filters.ETKF):
    analyse = SuperOnlyForOneMember.analyse


@pytest.mark.parametrize("subclass", [OwnAnalysis, SometimesSuper, WithAFurtherColumn])
@pytest.mark.parametrize("route", [updated, by_chunks])
def test_a_subclass_that_goes_its_own_way_is_still_localised(subclass, route):
    expected = updated(filters.LETKF(localisation=HALF_WIDTH))
    assert_allclose(route(subclass(localisation=HALF_WIDTH)), expected, atol=1e-11)


def test_without_localisation_such_a_subclass_is_refused_tiles():
    for subclass in (OwnAnalysis, SometimesSuper):
        with pytest.raises(da.InputError, match="must see the whole ensemble"):
            by_chunks(subclass())


@pytest.mark.parametrize("localisation", SETTINGS)
def test_the_first_phase_is_made_once_however_many_tiles_there_are(localisation, tmp_path):
    seen = []

    class Counting(PlainETKF):
        def prepare(self, predictions, rng):
            seen.append(predictions.residuals.shape)
            return super().prepare(predictions, rng)

    by_chunks(Counting(localisation=localisation), record=tmp_path / "record.nc")
    assert seen == [(len(PROBLEM.prior), len(PROBLEM.places))]


def test_a_phase_of_a_subclass_is_never_passed_over():
    class Halved(filters.ETKF):
        def apply(self, prepared, block, domains):
            before = block.copy()
            after = super().apply(prepared, block, domains).ensemble.members
            return da.Analysis(da.Ensemble((before + after) / 2))

    for localisation in ("none", HALF_WIDTH):
        expected = (PROBLEM.prior + updated(filters.ETKF(localisation=localisation))) / 2
        assert_allclose(updated(Halved(localisation=localisation)), expected, atol=1e-12)


def test_residuals_that_are_shared_keep_their_numbers_in_every_tile():
    class Sharing(PlainETKF):
        def prepare(self, predictions, rng):
            return da.Preparation({"y": predictions.y}, {"residuals": predictions.residuals.T})

        def apply(self, prepared, block, domains):
            return super().apply(da.Preparation(prepared.shared), block, domains)

    places = np.arange(3.0, 120, 9)
    series = da.Observations([0], [np.sin(places)], error=Gaussian(1.0), positions=places)
    results = [
        da.analyse(PROBLEM.dataset().chunk(x=25), series, step(localisation=HALF_WIDTH)).level
        for step in (Sharing, filters.LETKF)
    ]
    assert_allclose(*results, atol=1e-11)


@pytest.mark.parametrize("name", ["LETKF", "EnKF", "EAKF", "KMED"])
def test_neither_blocks_nor_threads_change_a_bit(name, monkeypatch):
    class Slow(getattr(filters, name)):
        def prepare(self, predictions, rng):
            prepared = super().prepare(predictions, rng)
            prepared.seconds = 1.0  # so that threads seem to pay
            return prepared

    def analysed(threads):
        monkeypatch.setenv("DAFILTER_THREADS", str(threads))
        parts = PROBLEM.prior, PROBLEM.likelihood(0), Slow(localisation=HALF_WIDTH)
        return da.update(*parts, model=PROBLEM.model(), seed=1)

    whole = analysed(1)
    monkeypatch.setattr(blocks, "_VALUES_IN_A_BLOCK", 40)
    cut = analysed(3)
    assert_array_equal(cut.ensemble.members, whole.ensemble.members)
    assert cut.diagnostics == whole.diagnostics


def test_a_record_has_the_diagnostics_of_the_state_itself(tmp_path):
    class Reporting(PlainETKF):
        def apply(self, prepared, block, domains):
            means = [block[:, columns].mean() for columns, _, _ in domains.reached()]
            analysis = super().apply(prepared, block, domains)
            return da.Analysis(analysis.ensemble, diagnostics={"level": np.array(means)})

    step = Reporting(localisation=HALF_WIDTH)
    da.analyse(
        PROBLEM.dataset().chunk(x=5), PROBLEM.series(slice(1)), step, record=tmp_path / "r.nc"
    )
    is_reached = abs(np.arange(120)[:, None] - PROBLEM.places).min(axis=1) < 2 * HALF_WIDTH
    assert_allclose(xr.load_dataset(tmp_path / "r.nc").level, PROBLEM.prior[:, is_reached].mean())


def test_a_memory_by_component_follows_further_columns():
    class Remembering(da.AnalysisStep):
        memory_by_component = ("visits",)

        def analyse(self, prior, likelihood, rng):
            visits = prior.memory.get("visits", np.zeros(prior.members.shape[1]))
            assert visits.shape == prior.members.shape[1:]
            posterior = da.Ensemble(prior.members, memory={"visits": visits + 1})
            return da.Analysis(posterior, diagnostics={"visits": visits.mean()})

    run = da.assimilate(PROBLEM.model(), PROBLEM.series(), Remembering(), PROBLEM.prior, window=1.5)
    assert_array_equal(run.visits, np.arange(run.sizes["time"]))


@pytest.mark.parametrize(
    ("phase", "result", "remedy"),
    [
        ("prepare", {}, "must return a Preparation"),
        ("prepare", da.Preparation({"z": np.zeros((50, 2))}), "Give a row for each"),
        ("apply", np.zeros((2, 2)), "must return Analysis"),
        ("apply", da.Analysis(da.Ensemble(np.zeros((2, 2)))), "Keep the block's"),
    ],
)
def test_a_slip_in_a_phase_is_named(phase, result, remedy):
    wrong = type("Wrong", (PlainETKF,), {phase: lambda *_: result})
    with pytest.raises(da.InputError, match=remedy):
        updated(wrong(localisation=HALF_WIDTH))


def test_the_check_finds_a_second_phase_that_depends_on_its_block():
    class Centring(PlainETKF):
        def apply(self, prepared, block, domains):
            analysis = super().apply(prepared, block, domains)
            if domains is not None:
                analysis.ensemble.members -= block.mean()
            return analysis

    assert "the same result in any block" in check_filter(PlainETKF())
    with pytest.raises(CheckFailure, match="the same result in any block"):
        check_filter(Centring())


def test_the_check_finds_tapers_that_are_ignored():
    class Untapered(PlainETKF):
        def apply(self, prepared, block, domains):
            if domains is not None:
                domains = domains._replace(
                    near=domains.near._replace(weights=0 * domains.near.weights + 1)
                )
            return super().apply(prepared, block, domains)

    with pytest.raises(CheckFailure, match="the tapers act"):
        check_filter(Untapered())


@pytest.mark.parametrize("base", [filters.LETKF, filters.EAKF])
def test_an_analysis_that_drops_an_inherited_localisation_is_pointed_out(base):
    class Rewritten(base):
        analyse = OwnAnalysis.analyse

    with pytest.warns(da.DafilterWarning, match="Set `localises = False`"):
        updated(Rewritten(localisation=HALF_WIDTH))
    Rewritten.localises = False
    expected = updated(filters.LETKF(localisation=HALF_WIDTH))
    assert_allclose(updated(Rewritten(localisation=HALF_WIDTH)), expected, atol=1e-11)


def test_adjustments_that_a_constructor_swallows_are_pointed_out():
    class Swallowing(PlainETKF):
        def __init__(self, **adjustments):
            super().__init__()

    with pytest.warns(da.DafilterWarning, match="was given inflation, localisation"):
        updated(Swallowing(localisation=HALF_WIDTH, inflation=1.1, rotate=False))
