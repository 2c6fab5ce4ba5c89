import pandas as pd
import pytest

import dafilter as da
from dafilter.cases._paper import EXPERIMENTS
from dafilter.cases._paper.constants import estimated_log_z, exact_log_z
from dafilter.cases._paper.toys import TOYS
from dafilter.filters import KAKMED, KMED

# W1, mean and variance that the paper's equations give in plain NumPy.
TOY_TABLE = [
    (0.125, 2.124, 0.404),
    (0.205, 0.00, 5.19),
    (0.056, 1.079, 1.556),
    (0.014, -0.707, 0.459),
    (0.073, -0.721, 0.394),
]


@pytest.mark.parametrize(("name", "expected"), list(zip(TOYS, TOY_TABLE, strict=True)))
def test_the_toys_are_reproduced_and_the_defaults_do_no_worse(name, expected):
    toy = TOYS[name]
    tuned = da.update(toy.prior(500), toy.misfit, toy.tuned).ensemble.members
    found = toy.distance(tuned), tuned.mean(), tuned.var()
    assert found == pytest.approx(expected, rel=1e-3, abs=1.5e-3)
    assert toy.distance(da.update(toy.prior(500), toy.misfit, KMED()).ensemble.members) <= found[0]


@pytest.mark.parametrize(
    ("size", "members", "bandwidth", "expected"),
    [
        (3, 200, 4, (-1.790, -1.734, -1.771)),
        (10, 100, 5.5, (-5.966, -6.000, -6.183)),
        (30, 100, 5.5, (-17.897, -18.214, -18.997)),
    ],
)
def test_the_normalising_constants_are_reproduced(size, members, bandwidth, expected):
    found = [estimated_log_z(size, members, f("rbf", bandwidth, 1e-5, 50)) for f in (KMED, KAKMED)]
    assert (exact_log_z(size), *found) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_one_command_draws_every_figure(cli, tmp_path):
    assert cli("paper", "--quick", "-o", "figures")[0] == 0
    for name in EXPERIMENTS:
        assert (tmp_path / f"figures/{name}.png").stat().st_size > 10_000
        assert len(pd.read_csv(tmp_path / f"figures/{name}.csv")) >= 3
    assert "Did you mean 'toys'" in cli("paper", "toy")[2]
