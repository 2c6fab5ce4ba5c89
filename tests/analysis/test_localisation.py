import numpy as np
import pytest
from exact import kalman_update, moments
from numpy.testing import assert_allclose, assert_array_equal

import dafilter as da
from dafilter._localisation import neighbours
from dafilter._localisation.neighbours import gaspari_cohn
from dafilter._localisation.tapers import domains_within
from dafilter._support.streams import normals_for
from dafilter.filters import (
    EAKF,
    ETKF,
    KAKMED,
    KMED,
    LETKF,
    MPF,
    AnchoredKME,
    DEnKF,
    EnKF,
    ParticleFilter,
)
from dafilter.models import Lorenz96
from dafilter.observations import Gaussian, Identity, Linear, Subset


def test_the_taper_has_gaspari_and_cohns_values():
    found = gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 3]))
    assert_allclose(found, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


def great_circle(a, b):
    (east, north), (other_east, other_north) = np.radians(a.T)[..., None], np.radians(b.T)
    cosine = np.sin(north) * np.sin(other_north)
    cosine += np.cos(north) * np.cos(other_north) * np.cos(east - other_east)
    return 100 * np.arccos(cosine.clip(-1, 1))


def on_a_cylinder(a, b):
    apart = abs(a[:, None] - b)
    return np.hypot(np.minimum(apart[..., 0] % 200, -apart[..., 0] % 200), apart[..., 1])


@pytest.mark.parametrize(
    ("geometry", "distance"),
    [
        ({}, lambda a, b: np.linalg.norm(a[:, None] - b, axis=2)),
        ({"period": [200, 0]}, on_a_cylinder),
        ({"radius": 100}, great_circle),
    ],
    ids=["plane", "cylinder", "sphere"],
)
@pytest.mark.parametrize("half_width", [30, 400])
@pytest.mark.parametrize("pairs", [900, 10**6], ids=["tiles", "whole"])
def test_the_neighbour_search_equals_all_pairs(geometry, distance, half_width, pairs, monkeypatch):
    monkeypatch.setattr(neighbours, "PAIRS_IN_A_BATCH", pairs)
    points, sensors = np.random.default_rng(0).uniform(-1, 1, (2, 140, 2)) * [180, 90]
    points[3] = sensors[5] = np.nan  # these reach everything
    prior = da.Ensemble(np.eye(140), space=da.Space(points, **geometry))
    seen = da.Likelihood(Linear(np.eye(140), sensors), Gaussian(1.0), np.zeros(140))
    tiles, dense = domains_within(prior, seen, half_width), np.zeros((140, 140))
    assert (len(tiles) > 1) == (pairs == 900)
    for _, components, near, tapers in tiles.reached_domains():
        dense[components[0], near] = tapers
    assert_allclose(
        dense, gaspari_cohn(np.nan_to_num(distance(points, sensors)) / half_width), atol=1e-9
    )


def ring_problem(members, variance, size=12):
    rng = np.random.default_rng(0)
    indices = np.arange(0, size, 2)
    prior, y = rng.normal(size=(members, size)), rng.normal(size=len(indices))
    return Lorenz96(size), prior, indices, y, variance * rng.uniform(1, 2, len(indices))


@pytest.mark.parametrize("step", [LETKF(localisation=2), ETKF(localisation=2)], ids=repr)
@pytest.mark.parametrize("variance", [20, 1, 0.05, 1e-4])
@pytest.mark.parametrize("members", [6, 90])
def test_each_component_gets_the_kalman_update_with_tapered_errors(step, variance, members):
    model, prior, indices, y, R = ring_problem(members, variance)
    found = da.update(
        prior, da.Likelihood(Subset(indices), Gaussian(R), y), step, model=model
    ).ensemble
    for k in range(12):
        taper = gaspari_cohn(np.minimum(abs(indices - k), 12 - abs(indices - k)) / 2)
        near = taper > 0
        H, errors = np.eye(12)[indices[near]], np.diag(R[near] / taper[near])
        mean, covariance, _ = kalman_update(*moments(prior), H, errors, y[near])
        assert_allclose(
            [found.mean[k], found.spread[k] ** 2], [mean[k], covariance[k, k]], atol=1e-11
        )


def test_the_local_eakf_tapers_the_gain():
    model, prior, *_ = ring_problem(8, 1)
    found = da.update(
        prior, da.Likelihood(Subset([0]), Gaussian(0.5), [2]), EAKF(localisation=2), model=model
    )
    mean, covariance = moments(prior)
    taper = gaspari_cohn(np.minimum(np.arange(12), 12 - np.arange(12)) / 2)
    assert_allclose(
        found.ensemble.mean, mean + taper * covariance[0] * (2 - mean[0]) / (covariance[0, 0] + 0.5)
    )


@pytest.mark.parametrize(
    "step",
    [ETKF(), DEnKF(), KAKMED(), AnchoredKME()]
    + [kind(localisation=2) for kind in (LETKF, KAKMED, AnchoredKME)],
    ids=repr,
)
def test_the_order_of_the_observations_does_not_matter(step):
    model, prior, indices, y, R = ring_problem(30, 1)
    found = [
        da.update(
            prior,
            da.Likelihood(Subset(indices[o]), Gaussian(R[o]), y[o]),
            step,
            model=model,
            seed=0,
        )
        for o in (np.arange(6), np.array([4, 0, 5, 2, 1, 3]))
    ]
    assert_allclose(found[0].ensemble.members, found[1].ensemble.members, atol=1e-8)


def test_far_components_are_untouched_and_threads_change_no_bit(monkeypatch):
    model, prior, indices, y, R = ring_problem(20, 1, size=3000)
    y[100:] = np.nan
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("DAFILTER_THREADS", threads)
        likelihood = da.Likelihood(Subset(indices), Gaussian(R), y)
        results.append(
            da.update(prior, likelihood, LETKF(localisation=3), model=model).ensemble.members
        )
    assert_array_equal(*results)
    assert_array_equal(results[0][:, 210:2990], prior[:, 210:2990])


@pytest.mark.parametrize("name", ["anchored", "kakmed"])
@pytest.mark.slow
def test_kernel_filters_keep_track_of_hundreds_of_variables_with_twenty_members(name):
    table = {"name": name, "localisation": 5} | ({"inflation": 1.02} if name == "kakmed" else {})
    settings = {"model.size": 200, "prior.members": 20, "prior.mean": 3, "prior.variance": 0.3}
    run = da.run_case("lorenz96", {**settings, "filter": table, "twin.cycles": 60})
    assert float(run.rmse_analysis[-20:].mean()) < 0.4


def test_what_localisation_needs_is_named():
    model, prior, *_ = ring_problem(8, 1)
    seen = da.Likelihood(Identity(), Gaussian(1), np.zeros(12))
    correlated = da.Likelihood(Subset([0, 5]), Gaussian([[1, 0.5], [0.5, 1]]), [0, 0])
    for evidence, step, given, message in [
        (seen, LETKF(localisation=2), None, "Give the model `positions`"),
        (
            da.Likelihood(np.sin, Gaussian(1), np.zeros(12)),
            LETKF(localisation=2),
            model,
            "the operator",
        ),
        (correlated, EAKF(localisation=2), model, "independent errors"),
        (seen, ParticleFilter(threshold=0, localisation=2), model, "weights cannot differ"),
    ]:
        with pytest.raises(da.InputError, match=message):
            da.update(prior, evidence, step, model=given)


@pytest.mark.parametrize("half_width", [0.7, 4.0])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (DEnKF, {}),
        (KAKMED, {}),
        (KMED, {}),
        (KMED, {"bandwidth": 8.0, "regularisation": 1e-3, "steps": 10}),
        (MPF, {"iterations": 8}),
        (MPF, {"iterations": 8, "bandwidth": 2.0, "rate": 0.1}),
    ],
)
def test_a_compiled_local_form_equals_the_step_run_at_each_site(kind, settings, half_width):
    class Users(kind):
        def analyse(self, prior, likelihood, rng):
            return super().analyse(prior, likelihood, rng)

    model, prior, indices, y, R = ring_problem(8, 1.0, size=24)
    seen = da.Likelihood(Subset(indices), Gaussian(R), y)
    found, expected = (
        da.update(prior, seen, k(**settings, localisation=half_width), model=model)
        for k in (kind, Users)
    )
    assert_allclose(found.ensemble.members, expected.ensemble.members, atol=1e-5)
    assert found.diagnostics == pytest.approx(expected.diagnostics, rel=1e-4)


@pytest.mark.parametrize("variance", [1.0, 1e-8])
def test_the_local_enkf_gives_each_member_the_gain_times_its_own_perturbed_innovation(variance):
    model, prior, indices, y, R = ring_problem(9, variance)
    seen = da.Likelihood(Subset(indices), Gaussian(R), y)
    found = da.update(prior, seen, EnKF(localisation=2), model=model, seed=np.random.default_rng(1))
    noise, P = normals_for(np.arange(6), 9, np.random.default_rng(1)).T, np.cov(prior.T)
    for k in range(12):
        taper = gaspari_cohn(np.minimum(abs(indices - k), 12 - abs(indices - k)) / 2)
        own, errors = indices[taper > 0], (R / np.maximum(taper, 1e-99))[taper > 0]
        gain = np.linalg.solve(P[np.ix_(own, own)] + np.diag(errors), P[own, k])
        innovations = y[taper > 0] + noise[:, taper > 0] * np.sqrt(errors) - prior[:, own]
        assert_allclose(found.ensemble.members[:, k], prior[:, k] + innovations @ gain, atol=1e-9)


def test_perturbations_are_independent_normals_that_belong_to_their_sensor():
    keys = np.append(np.arange(4000), 7)
    draws = normals_for(keys, 10, np.random.default_rng(0))
    assert_allclose(np.cov(np.hstack([draws[1:], draws[:-1]]).T), np.eye(20), atol=0.07)
    assert abs((draws**4).mean() - 3) < 0.15
    assert (draws[[90, 7]] == normals_for(np.array([90, 7]), 10, np.random.default_rng(0))).all()
    assert (draws[7] != draws[-1]).all()
