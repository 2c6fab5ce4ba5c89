"""Rule 1: what is declared acts, or is refused.

For each key of the schema and each kind of case, another value changes the result, is refused, is
warned of, or stands in `WITHOUT_EFFECT` with its reason. A resume must notice it too.
"""

import functools
import re
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from every_key import CASES, CHANGES, ESMDA, RUN, write_files

import dafilter as da
from dafilter._casefile import analysis, schema
from dafilter._support.registry import find, registered
from dafilter._support.settings import constructor_arguments

# (kinds of case, keys) → why another value may leave the result as it is.
WITHOUT_EFFECT = {
    (".*", "description"): "It is for the reader.",
    (".*", "forcing.known_ahead"): "It describes the forcing, and only a run with leads asks.",
    (".*", r".*\.duplicates"): "It acts on rows that repeat each other, and these files have none.",
    ("analyse", "observations.optional"): "It acts when there are none, as it does when helped.",
    ("calibrate.*", "calibration.failures"): "It acts when runs fail, and these do not.",
    ("calibrate.*", r"model\.(units|positions|log_transform)"): "The model is the same for a run.",
}


def keys_of(table, path=""):
    for name, field in table.model_fields.items():
        inner = schema._table_in(field.annotation)
        if inner is None:
            yield path + name
        else:
            yield from keys_of(inner, f"{path}{name}.{'rate.' * (name == 'parameters')}")


def test_every_key_of_the_schema_has_another_value_to_try():
    tables = (schema.Case, ""), (analysis.Case, ""), (schema.ModelAttributes, "model.")
    assert {key for table in tables for key in keys_of(*table)} <= CHANGES.keys()


class Trials:
    def __init__(self, folder):
        self.folder = folder
        write_files(folder)
        analysis.analyse_case(self.case("analyse"), {}, folder / "earlier", False)

    def case(self, kind):
        return self.folder / f"case{list(CASES).index(kind)}.toml"

    def outcome(self, kind, settings, **how):
        """The result, or None if it was refused; and all that was said."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", da.DafilterWarning)
            try:
                result = self._result(kind, settings, how)
            except da.DafilterError as refusal:
                return None, {str(refusal)}
        return result, {str(x.message) for x in said if x.category is da.DafilterWarning}

    def _result(self, kind, settings, how):
        if kind == "analyse":
            analysis.analyse_case(self.case(kind), settings, self.folder / "out", True)
            files = len(list((self.folder / "out").rglob("*")))
            return xr.load_dataset(self.folder / "out/analysis.nc").assign(files=files)
        work = da.run_case if kind.startswith("run") else da.calibrate_case
        with work(self.case(kind), settings, **how) as result:
            return result.load()

    @functools.cache  # noqa: B019
    def before(self, kind, key):
        """Without the change, but with the settings that it needs."""
        return self.outcome(kind, CHANGES[key][1] if key else {})

    @functools.cache  # noqa: B019
    def verdict(self, kind, key, is_helped):
        value, *needs = CHANGES[key]
        before, _ = self.before(kind, key if is_helped else None)
        after, said = self.outcome(kind, (needs[0] if is_helped else {}) | {key: value})
        if before is None or after is None:
            return "refused"
        if not is_same(before, after):
            return "acts"
        return "warned" if said - self.before(kind, None)[1] else "ignored"


def is_same(first, second):
    keys = "burn_in", "lead_caveat"
    return first.equals(second) and all(first.attrs.get(k) == second.attrs.get(k) for k in keys)


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # The emulator that checks a posterior reads no key, and would take most of the time.
        patch.setattr("dafilter.calibration._check._state_about", lambda *_: None)
        yield Trials(tmp_path_factory.mktemp("cases"))


def is_listed(kind, key):
    return any(re.fullmatch(a, kind) and re.fullmatch(b, key) for a, b in WITHOUT_EFFECT)


def ways_to_try(key):
    """Alone, and with the settings that it needs."""
    return (False, True)[: len(CHANGES[key])]


def test_no_key_is_ignored(trials):
    assert all(trials.before(kind, None)[0] is not None for kind in CASES)
    verdicts = {
        (kind, key, is_helped): trials.verdict(kind, key, is_helped)
        for kind in CASES
        for key in CHANGES
        for is_helped in ways_to_try(key)
    }
    ignored = {(kind, key) for (kind, key, _), verdict in verdicts.items() if verdict == "ignored"}
    assert sorted(pair for pair in ignored if not is_listed(*pair)) == []
    # The list holds nothing needless, and a value that is always refused would prove nothing.
    for kinds, keys in WITHOUT_EFFECT:
        assert any(re.fullmatch(kinds, a) and re.fullmatch(keys, b) for a, b in ignored), keys
    acting = {key for (_, key, _), verdict in verdicts.items() if verdict == "acts"}
    assert sorted(CHANGES.keys() - acting - {key for _, key in ignored}) == ONLY_REFUSED


# Another value of these makes the small cases wrong, so their refusal is all that can be seen.
ONLY_REFUSED = [
    *(f"calibration.{key}" for key in ("earlier", "likelihood", "queue", "timeout")),
    *(
        f"forcing.{key}"
        for key in ("date_format", "decimal", "delimiter", "encoding", "end", "missing", "start")
    ),
    "learn_passes",  # these cases are too short to learn from, which tests/learning does
    "learn_until",
    "model.correction",
    "model.name",
    "model.output_names",
    *(f"observations.{key}" for key in ("decimal", "delimiter", "encoding", "error.name")),
    "output.obs_seq",
    "parameters.rate.prior",
    *(f"prior.{key}" for key in ("coordinates", "group", "select", "totals")),
]


RESUMED = "run", "calibrate a simulator"  # the other kinds take a minute together
OTHER_KINDS = [kind for kind in CASES if kind not in (*RESUMED, "analyse")]


@pytest.mark.parametrize(
    "kind", [*RESUMED, *(pytest.param(kind, marks=pytest.mark.slow) for kind in OTHER_KINDS)]
)
def test_a_resume_notices_every_change_that_matters(trials, tmp_path, kind):
    """It is refused or warned of, or else it ends as a fresh start with that change would."""
    unnoticed = []
    for key, (value, *needs) in CHANGES.items():
        if trials.verdict(kind, key, bool(needs)) != "acts":
            continue
        settings, out = needs[0] if needs else {}, tmp_path / "out.nc"
        stored = tmp_path / f"{key if needs else 'plain'}.nc"
        if not stored.exists():
            trials.outcome(kind, settings, out=stored)
        shutil.copy(stored, out)
        fresh, said_anyway = trials.outcome(kind, settings | {key: value})
        resumed, said = trials.outcome(kind, settings | {key: value}, out=out, resume=True)
        if resumed is not None and not said - said_anyway and not is_same(resumed, fresh):
            unnoticed.append(key)
    # A run's file need hold only the recent rows, so one that starts later is no change.
    assert unnoticed in ([], ["observations.start"] * kind.startswith("run"))


def test_one_file_may_hold_the_keys_of_both_commands(trials):
    both = trials.folder / "both.toml"
    both.write_text(ESMDA + CASES["run"])
    assert "analysis_mean" in da.run_case(both)
    assert "posterior" in da.calibrate_case(both)
    both.write_text(RUN + CASES["calibrate a simulator"])
    with pytest.warns(da.DafilterWarning, match="filter has no effect in 'dafilter calibrate'"):
        da.calibrate_case(both)


ARGUMENTS = {
    "inflation": 1.2, "rotate": True, "relaxation": 0.5, "rejuvenation": 0.5, "localisation": 0.7,
    "centred": True, "static": (2 * np.eye(3)).tolist(), "weight": 0.2, "scale": 2.0, "lag": 3,
    "iterations": 1, "tolerance": 0.5, "kernel": "quadratic", "bandwidth": 0.9, "steps": 7,
    "regularisation": 0.1, "penalty": "kernel", "metric": "identity", "weighted": True,
    "baseline": np.zeros_like, "kernel_scale": "state", "prior_score": "gaussian", "rate": 0.01,
    "jitter": 0.3, "threshold": 0.01, "resampling": "multinomial", "bounds": [2.9, 9.0],
}  # fmt: skip
NEEDED = {
    "enoi": {"static": np.eye(3).tolist(), "weight": 0.5},
    "letkf": {"localisation": 2.0},
    "sir": {"steps": 1},  # with more, so few members would all become one
}


# The filter `none` is documented to ignore them, so that a case need change only its filter's name.
@pytest.mark.parametrize("name", sorted(registered("filter").keys() - {"none"}))
def test_no_argument_of_a_filter_is_ignored(trials, name):
    """On a curved sensor and with noise, so that iterations and kernels have something to do."""
    usual = {"name": name} | NEEDED.get(name, {})
    case = {"model.noise": 0.3, "observations.operator": "parts.py:Curved", "parameters": {}}
    before, _ = trials.outcome("run a twin", case | {"filter": usual})
    assert before is not None
    values = ARGUMENTS | {"take_back": "taken_back" not in before}
    ignored = []
    for argument in constructor_arguments(find("filter", name)):
        table = usual | {argument: values[argument]}
        after, said = trials.outcome("run a twin", case | {"filter": table})
        assert not any("Unknown" in message for message in said), said
        if after is not None and not said and is_same(before, after):
            ignored.append(argument)
    assert ignored == []
