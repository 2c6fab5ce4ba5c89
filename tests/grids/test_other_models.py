"""Files of models that have no format: a mesh with an island, sigma layers, and a projected plane."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

CASE = """
[prior]
file = "member_*.nc"
variables = ["temp"]
{prior}
[observations]
file = "seen.csv"
value = "T"
position = {position}
error = {{ name = "gaussian", variance = 1.0 }}
[filter]
name = "letkf"
localisation = {{ horizontal = 500 }}
"""


@pytest.fixture
def analyse(cli):
    """The members' mean is the `model`, and all observations are 0. So each innovation is −temp."""

    def run(model, columns, places, prior=""):
        for k, shift in enumerate([-1, 0, 1]):
            model.assign(temp=model.temp.copy(data=model.temp + shift)).to_netcdf(f"member_{k}.nc")
        rows = "".join(f"{','.join(map(str, place))},0\n" for place in places)
        Path("seen.csv").write_text(f"{','.join(columns)},T\n{rows}")
        Path("case.toml").write_text(CASE.format(prior=prior, position=columns))
        code, _, errors = cli("analyse", "case.toml", "-o", "out", "--overwrite")
        return errors if code else xr.load_dataset("out/analysis.nc").squeeze()

    return run


def mesh(names=("lon", "lat")):
    """4 × 4 nodes, and squares between them. The middle one is an island."""
    east, north = (x.ravel() for x in np.meshgrid(10.0 + np.arange(4), 20.0 + np.arange(4)))
    east = east + 0.01 * np.sin(np.arange(16))
    squares = np.array([[k, k + 1, k + 5, k + 4] for k in (0, 1, 2, 4, 6, 8, 9, 10)])
    nodes = {name: ("node", x) for name, x in zip(names, (east, north), strict=True)}
    return xr.Dataset({"temp": ("node", east), **nodes}), squares


@pytest.mark.parametrize("kind", ["fvcom", "ugrid", "plane"])
def test_a_sensor_on_an_island_is_outside_the_mesh(analyse, kind):
    columns = ["x", "y"] if kind == "plane" else ["lon", "lat"]
    model, squares = mesh(columns)
    triangles = np.vstack([squares[:, :3], squares[:, [0, 2, 3]]])
    if kind == "ugrid":
        mixed = np.vstack([squares[1:], [[0, 1, 5, -1], [0, 5, 4, -1]]])
        model["cells"] = (("face", "corner"), mixed, {"cf_role": "face_node_connectivity"})
    else:
        model["nv"] = (("three", "nele"), triangles.T + 1)
    prior = 'coordinates = { x = "x", y = "y" }' * (kind == "plane")
    record = analyse(model, columns, [(10.3, 20.6), (11.5, 21.4), (12.6, 22.5)], prior)
    assert record.observation_flag.values.tolist() == [0, 7, 0]
    assert_allclose(record.innovation[[0, 2]], [-10.3, -12.6], atol=0.01)


def test_a_depth_meets_sigma_layers_by_their_formula_or_is_refused(analyse):
    model, _ = mesh()
    shares = np.repeat([[-0.25], [-0.75]], 16, axis=1)
    attributes = {"standard_name": "ocean_sigma/general_coordinate", "positive": "up"}
    terms = {"formula_terms": "sigma: siglay eta: zeta depth: h"}
    model = model.assign(zeta=("node", np.zeros(16)), h=("node", np.full(16, 2.0)))
    model["temp"] = (("siglay", "node"), -2 * shares, {"coordinates": "siglay lat lon"})
    for given in (attributes, {"positive": "up"}, attributes | terms):
        model = model.assign_coords(siglay=(("siglay", "node"), shares, given))
        found = analyse(model, ["lon", "lat", "depth"], [(10.5, 20.5, 0.6), (12, 22, 1.3)])
        if "formula_terms" in given:
            assert_allclose(found.innovation, [-0.6, -1.3])
        else:
            assert "Name a variable that holds each cell's depth" in found


@pytest.mark.parametrize("columns", [["x", "y"], ["y", "x"]])
def test_a_projected_plane_is_used_once_it_is_named(analyse, columns):
    x, y = np.meshgrid(5000 + 100.0 * np.arange(6), 50.0 * np.arange(4))
    model = xr.Dataset(
        {k: (("nj", "ni"), v) for k, v in {"temp": x + 2 * y, "x": x, "y": y}.items()}
    )
    places = [[{"x": x, "y": y}[name] for name in columns] for x, y in ((5130, 20), (5400, 140))]
    assert "which only count its cells" in analyse(model, columns, places)
    record = analyse(model, columns, places, 'coordinates = { x = "x", y = "y" }')
    assert_allclose(record.innovation, [-5170, -5680])
