"""Rule 3: one problem has one answer, whatever its route, its size, or the model's stops."""

import zlib

import pytest
import routes
from numpy.testing import assert_allclose

import dafilter as da
from dafilter._support.registry import registered

# What is compared: (cells, the route that gives the answer, those that must give the same).
COMPARISONS = {
    "one analysis": (8, routes.by_update, [routes.by_one_cycle, routes.by_dataset]),
    "tiles": (120, routes.by_update, [routes.by_dataset, routes.by_chunks, routes.by_files]),
    "size": (12, routes.by_dataset, [routes.by_a_longer_line]),
    "cycles": (8, routes.by_run, [routes.by_cycle, routes.by_saved_cycle, routes.by_resume]),
    "changes": (8, routes.by_run, [routes.by_a_run_that_forecasts, routes.by_revision]),
    "forecasts": (8, routes.by_a_lead, [routes.by_a_free_forecast]),
    "stops": (8, routes.by_run, [routes.by_extra_stops, routes.by_empty_rows]),
}
LOCALISATIONS = "none", routes.HALF_WIDTH, "auto"
# A route may be closed to a filter, if it says so.
REFUSALS = "must see the whole ensemble", "weights its members"


def trials():
    for name in sorted(registered("filter")):
        for localisation in LOCALISATIONS:
            for comparison in COMPARISONS:
                if name == "pf" and localisation != "none":
                    continue  # weights cannot be localised
                if comparison == "size" and localisation != routes.HALF_WIDTH:
                    continue  # otherwise every cell has a say
                if comparison in ("changes", "forecasts") and localisation == routes.HALF_WIDTH:
                    continue  # "auto" has all that a fixed half-width has, and a memory too
                yield name, localisation, comparison


@pytest.mark.parametrize(("name", "localisation", "comparison"), list(trials()))
@pytest.mark.one_in(3)
def test_every_route_gives_the_same_answer(tmp_path, name, localisation, comparison):
    cells, reference, others = COMPARISONS[comparison]
    first_seed = zlib.crc32(f"{name} {localisation} {comparison}".encode())
    for seed in range(first_seed, first_seed + (3 if comparison == "stops" else 1)):
        problem = routes.Problem.drawn(seed, name, localisation, cells)
        expected = reference(problem, tmp_path)
        for route in others:
            try:
                found = route(problem, tmp_path)
            except da.InputError as refusal:
                if any(words in str(refusal) for words in REFUSALS):
                    continue
                raise
            assert_allclose(
                found, expected, rtol=1e-8, atol=1e-8, err_msg=f"{route.__name__}, {seed}"
            )
