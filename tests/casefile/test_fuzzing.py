"""Damaged input gives a result or a clear error, and nothing else."""

import contextlib
import copy
import warnings

import numpy as np
import pytest
import xarray as xr
from sample_files import VARIANTS, obs_seq

import dafilter as da
from dafilter._casefile import source
from dafilter.observations import read_observations

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2.5,
    1e300,
    10**30,
    float("nan"),
    float("inf"),
    "",
    "x",
    "a.py:B",
]
ODD_VALUES += [
    "2020-01-01",
    [],
    [[]],
    [1, "a"],
    [1, 2],
    [[1, 2], [3]],
    ["a"],
    {},
    {"name": 3},
    {"a": 1},
]
ODD_BYTES = [
    b"",
    b"\0",
    b"\xff",
    b'"',
    b",",
    b";",
    b"\n",
    b"#",
    b"-",
    b".",
    b"/",
    b" ",
    b"1e999",
    b"9" * 30,
]
CASES = {
    "lorenz96": {
        "twin.cycles": 3,
        "model.size": 5,
        "prior.members": 4,
        "forecast": {"interval": 1, "cycles": 1},
    },
    "nile": {"prior.members": 4, "output.lag": 1},
    "lynx-hare": {"prior.members": 9},
}
EXTRA_KEYS = [
    "model.names",
    "model.units",
    "model.bounds",
    "model.log_transform",
    "model.positions",
]
EXTRA_KEYS += [
    "model.noise",
    "filter.localisation",
    "filter.relaxation",
    "prior.time",
    "prior.file",
]
EXTRA_KEYS += [
    f"observations.{key}" for key in ("missing", "select", "date_format", "error_sd", "encoding")
]


@contextlib.contextmanager
def only_clear_errors(culprit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except da.DafilterError as error:
            if "\n" in str(error) or len(str(error)) > 1000:
                pytest.fail(f"{culprit!r} gave an unwieldy message: {error}")
        except Exception as error:
            pytest.fail(f"{culprit!r} raised {error!r}")


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        content = (
            content[:at] + ODD_BYTES[rng.integers(len(ODD_BYTES))] + content[at + rng.integers(4) :]
        )
    return content[: rng.integers(len(content) + 1)] if rng.random() < 0.1 else content


def keys_of(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_any_value_for_any_key_of_a_case(case):
    keys = [*keys_of(source.load(source.locate(case), CASES[case])), *EXTRA_KEYS]
    rng = np.random.default_rng(0)
    for key in keys:
        for index in rng.choice(len(ODD_VALUES), 12, replace=False):
            value = copy.deepcopy(ODD_VALUES[index])
            with only_clear_errors((key, value)):
                assert np.isfinite(
                    da.run_case(case, CASES[case] | {key: value}).analysis_mean
                ).all()


def test_damaged_case_files(tmp_path):
    rng, text = np.random.default_rng(0), source.locate("lorenz63").read_bytes()
    for _ in range(200):
        (tmp_path / "case.toml").write_bytes(content := damaged(text, rng))
        with only_clear_errors(content):
            assert da.run_case(tmp_path / "case.toml", {"twin.cycles": 2}).sizes["time"] == 2


def test_damaged_observation_files(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "data"
    samples = [v if isinstance(v, bytes) else v.encode() for v in VARIANTS.values()]
    samples += [obs_seq((4.0, "loc1d\n0.5", 1, "0 1"), (5.0, "loc1d\n0", -2, "9 1")).encode()] * 8
    xr.Dataset({"x": ("time", [1.0, 2.0])}, {"time": [0, 1]}).to_netcdf(
        path, format="NETCDF3_CLASSIC"
    )
    whole = path.read_bytes()
    for content in [damaged(s, rng) for s in samples * 15] + [
        whole[:cut] for cut in range(4, len(whole), 9)
    ]:
        path.write_bytes(content)
        with only_clear_errors(content):
            assert (np.diff(read_observations(path).times) > 0).all()
