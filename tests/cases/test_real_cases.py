import numpy as np
import pytest
from exact import local_level
from nile import NILE, exact_nile
from numpy.testing import assert_allclose

import dafilter as da


@pytest.mark.parametrize(("gaps", "published"), [(False, -641.5856), (True, -389.6270)])
def test_the_nile_matches_the_exact_kalman_filter(tmp_path, gaps, published):
    table, settings = NILE.copy(), {}
    if gaps:
        table.loc[table.year.between(1891, 1910) | table.year.between(1931, 1950), "volume"] = (
            np.nan
        )
        table.to_csv(tmp_path / "gaps.csv", index=False)
        settings = {"observations.file": tmp_path / "gaps.csv"}
    means, variances, log_likelihood, _ = exact_nile(table.volume.values)
    assert log_likelihood == pytest.approx(published, abs=1e-4)
    run = da.run_case("nile", settings)
    assert "truth" not in run
    assert_allclose(run.time, NILE.year)
    # Four standard errors of 2,000 members.
    assert (abs(run.analysis_mean[:, 0] - means) < 4 * np.sqrt(variances / 2000) * 1.5).all()
    assert_allclose(run.analysis_spread[:, 0] ** 2, variances, rtol=4 * np.sqrt(2 / 2000))
    assert float(run.log_evidence.sum()) == pytest.approx(log_likelihood, abs=4 * 0.15)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_lynx_and_hare_give_the_reference_parameters(seed):
    last = da.run_case("lynx-hare", {"seed": seed}).analysis_mean[-1]
    reference = {  # posteriordb's means and deviations
        "alpha": (0.547, 0.063),
        "beta": (0.0277, 0.0042),
        "gamma": (0.800, 0.089),
        "delta": (0.0241, 0.0035),
    }
    for name, (mean, deviation) in reference.items():
        assert float(last.sel(state_name=name)) == pytest.approx(mean, abs=deviation)


def test_sensors_named_after_components_need_no_operator():
    swapped = da.run_case("lynx-hare", {"observations.columns": ["lynx", "hare"], "filter": "etkf"})
    assert_allclose(
        swapped.analysis_mean, da.run_case("lynx-hare", {"filter": "etkf"}).analysis_mean
    )


def test_rho_is_recovered_by_declaring_its_prior():
    declared = {"parameters.rho": {"prior": "uniform", "low": 10, "high": 30}, "filter": "etkf"}
    run = da.run_case("lorenz63", {**declared, "prior.members": 40})
    rho = run.sel(state_name="rho")
    assert float(rho.analysis_mean[-1]) == pytest.approx(28, abs=0.3)
    assert 10 < rho.analysis_ensemble.min() < rho.analysis_ensemble.max() < 30
    assert float(rho.truth[0]) == 28


def test_several_kinds_of_sensor_in_a_case_file(tmp_path):
    (tmp_path / "double.py").write_text("def double(members):\n    return 2 * members\n")
    (tmp_path / "a.csv").write_text("t,x\n0,1\n2,3\n")
    (tmp_path / "b.csv").write_text("t,y,sd\n1,4,2\n2,8,4\n")
    (tmp_path / "start.txt").write_text(f"{-(0.5**0.5)}\n{0.5**0.5}\n")
    (tmp_path / "case.toml").write_text("""
        model = { name = "linear", matrix = [[1.0]] }
        prior = { file = "start.txt" }
        filter = "etkf"
        [[observations]]
        file = "a.csv"
        error = { name = "gaussian", variance = 2 }
        [[observations]]
        file = "b.csv"
        error_sd = "sd"
        operator = "double.py:double"
    """)
    run = da.run_case(tmp_path / "case.toml")
    means = local_level(np.arange(3), [[1], [2], [3, 4]], [[2], [1], [2, 4]], 0, 0, 1)[0]
    assert_allclose(run.analysis_mean[:, 0], means)
    assert list(run.sensor_name.values) == ["x", "y"]
