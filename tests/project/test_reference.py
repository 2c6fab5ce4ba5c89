"""The reference, the docstrings' examples, the gallery and the site."""

import doctest
import inspect
import os
import pickle
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import generate
import pytest
from matplotlib import pyplot

import dafilter as da
from dafilter._support.settings import constructor_arguments

ROOT = Path(__file__).resolve().parents[2]
PUBLIC = {
    name: getattr(generate.package(home), name) for name, home in generate.public_names().items()
}
CLASSES = {name: own for name, own in PUBLIC.items() if inspect.isclass(own)}
METHODS = {
    f"{name}.{key}": member
    for name, own in CLASSES.items()
    for key, member in generate.members_of(own).items()
    if callable(member)
}
WITH_EXAMPLES = [name for name, own in PUBLIC.items() if ">>>" in (own.__doc__ or "")]


def test_the_reference_is_current():
    stored = {path.name: path.read_text() for path in ROOT.glob("docs/reference/*.md")}
    written = {name: text for name, text in stored.items() if text.startswith(generate.NOTICE)}
    assert written == generate.pages(), "Run make docs."


def test_every_public_name_and_argument_is_explained():
    lacking = [name for name, own in (PUBLIC | METHODS).items() if not generate.sections(own)[""]]
    for name, own in (PUBLIC | METHODS).items():
        if name in CLASSES and issubclass(own, Exception):
            continue
        known = generate.explained(
            *getattr(own, "__mro__", [own]), titles=("Args", "Keyword Args", "Attributes")
        )
        given = [x.name for x in generate.arguments_of(own) if x.kind is not x.VAR_KEYWORD]
        given += constructor_arguments(own) if name in CLASSES else []
        if name in METHODS:  # a short one explains them in its sentence
            given = [key for key in given if f"`{key}`" not in own.__doc__]
        lacking += [f"{name}({key})" for key in given if key not in known and key[0] != "_"]
    assert lacking == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_main_entries_have_examples():
    assert {"assimilate", "calibrate", "analyse", "update", "report"} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: da.gaussian_ensemble(0.0, 1.0, member=5), "members"),
        (lambda: da.filters.LETKF(localization=3), "localisation"),
        (lambda: da.filters.KAKMED(inflaton=1.1), "inflation"),
        (lambda: da.models.Lorenz96(sise=8), "size"),
        (lambda: da.observations.Gaussian(varience=1), "variance"),
        (lambda: da.observations.read_observations("a.csv", colums="x"), "columns"),
        (lambda: da.run_case("nile", resum=True), "resume"),
    ],
)
def test_a_misspelt_argument_suggests_the_right_one(call, meant):
    with pytest.raises(da.InputError, match=f"Did you mean .?{meant}"):
        call()


def test_it_is_still_a_type_error_and_a_users_own_is_left_alone():
    with pytest.raises(TypeError):
        da.gaussian_ensemble(0.0, 1.0, member=5)

    class Own(da.AnalysisStep):
        def analyse(self, prior, likelihood, rng):
            return (lambda: None)(colour="red")

    seen = da.Likelihood(da.observations.Identity(), da.observations.Gaussian(1.0), [0.0])
    with pytest.raises(Exception, match="colour") as caught:
        da.update([[0.0], [1.0]], seen, Own())
    assert "argument of update" not in str(caught.value)


def test_public_names_reach_a_worker_by_pickle():
    assert all(pickle.loads(pickle.dumps(own)) is own for own in PUBLIC.values())


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/gallery/*.py")), ids=lambda x: x.stem)
def test_a_study_of_the_gallery(script, tmp_path, monkeypatch):
    """Each asserts its own result."""
    if script.stem == "veros_channel":
        pytest.skip("It needs Veros, and ten minutes. `python veros_channel.py` checks it.")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    runpy.run_path(script, run_name="__main__")
    pyplot.close("all")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_site_builds_and_only_a_broken_link_gives_a_warning(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "README.md", tmp_path)
    with open(tmp_path / "docs/scaling.md", "a") as page:
        page.write("\n[This](grids.md#no-such-heading) leads nowhere.\n")
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "docs", "site"]
    plain = os.environ | {"NO_COLOR": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=plain, capture_output=True, text=True)
    assert done.returncode == 1
    assert ["no-such-heading" in line for line in done.stderr.splitlines()] == [True], done.stderr
    assert "localis" in (tmp_path / "site/searchindex.js").read_text()
