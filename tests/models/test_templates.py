"""What a program finds in its directory: filled templates, and files in their folders."""

import tempfile

import numpy as np
import pytest
from scipy import stats

import dafilter as da
from dafilter._support.templates import Filler
from dafilter.calibration import Program
from dafilter.models import ExternalModel
from dafilter.observations import Gaussian

VALUES = {"k": 1 / 3, "rate": -1234.56789, "layers": 3.0, "member": 7, "tiny": np.float64(2.5e-7)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def filled(text):
    filler = Filler(VALUES)
    return filler.fill(text, "the deck"), filler.notices


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{k}", "0.3333333333333333"),
        ("{k:10.4f}{rate:10.2f}", "    0.3333  -1234.57"),
        ("{tiny:10.3E}|{k:<6.2f}|{k: .1f}", " 2.500E-07|0.33  | 0.3"),
        ("{layers:5d} $run{member:03d}", "    3 $run007"),
        ("{k:8}{rate:8}{tiny:8}{layers:8}", "0.333333-1234.57 2.5e-07     3.0"),
        ("{k:literal} {other:8.2f:literal}", "{k} {other:8.2f}"),
        ("double a[] = {{layers}};", "double a[] = {3.0};"),
        ('{"k":{layers}, "more": {"k": {k:.1f}}}', '{"k":3.0, "more": {"k": 0.3}}'),
        ("k={layers}; echo ${k}", "k=3.0; echo ${k}"),
        ("name = 'f', k = {k:.1f}, other = 'g'", "name = 'f', k = 0.3, other = 'g'"),
    ],
)
def test_placeholders_are_filled_as_their_formats_say(text, expected):
    assert filled(text) == (expected, [])


@pytest.mark.parametrize(
    "text",
    [
        "awk '{print} END {exit} {s += $1} { n }'",
        "echo ${HOME} ${k:-3} ${k:1} {a,b} {1..3} {}",
        '{"a": 1} {k: 0.5} {depth:2} p{color:red}',
        r"[0-9]{3} \begin{table} $row{key} %{http_code}",
        """print(f"{total} {k:.3f}", '{name}'.format(name=1))""",
    ],
)
def test_a_files_own_braces_are_left_alone(text):
    assert filled(text) == (text, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate = {rat}", "Did you mean {rate}?"),
        ("{K:10.4f}", "Did you mean {k}?"),
        ("porosity = {porosity}", "Nothing fills {porosity} in the deck"),
        ("{k:F10.4}", "{k:10.4f}"),
        ("{{ k }}", "Write {k}"),
        ("k=${k}", "leave out the $"),
        ("{tiny:10.4f}", "to zero"),
        ("{tiny:.7f}", "more than 10%"),
    ],
)
def test_what_was_probably_not_meant_is_pointed_out(text, message):
    (notice,) = filled(text)[1]
    assert message in notice


@pytest.mark.parametrize(
    ("text", "message"),
    [("{rate:8.4f}", "10 characters and not 8"), ("{k:3d}", "not whole"), ("{k:s}", "format")],
)
def test_a_value_that_does_not_fit_is_refused(text, message):
    with pytest.raises(da.InputError, match=message):
        filled(text)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig", "utf-16"])
def test_a_template_keeps_its_encoding_and_line_endings(encoding):
    content = "°C é\r\n{layers}\r\n\r".encode(encoding)
    assert Filler(VALUES).fill_bytes(content, "") == "°C é\r\n3.0\r\n\r".encode(encoding)


def result_of(folder, contents, command, **options):
    for name, text in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
        (folder / name).chmod(0o755 if text.startswith("#!") else 0o644)
    if isinstance(command, str):
        command = ["sh", "-ec", command]
    model = ExternalModel(command, size=2, parameters={"a": 1, "b": 2}, folder=folder, **options)
    return model.propagate(np.array([[8.0, 9.0]]), 0, 1)[0].tolist()


def test_namesakes_keep_their_folders(tmp_path):
    contents = {"upper/k": "{a} ", "lower/k": "{b} "}
    line = "test ! -e k; cat upper/k lower/k > {output}"
    assert result_of(tmp_path, contents, line, templates=list(contents)) == [1, 2]


@pytest.mark.parametrize(
    "line",
    [
        "cat deck mesh > {output}",
        "cat sub/deck sub/mesh > {output}",
        "mkdir sub; mv deck mesh sub; cat sub/deck sub/mesh > {output}",
    ],
)
def test_a_file_is_found_in_its_folder_and_by_its_plain_name(tmp_path, line):
    contents = {"sub/deck": "{b} ", "sub/mesh": "5"}
    assert result_of(tmp_path, contents, line, templates=["sub/deck"], files=["sub/mesh"]) == [2, 5]


@pytest.mark.parametrize("start", ["", "mkdir out; mkdir out/put; "])
def test_input_and_output_may_lie_in_subfolders(tmp_path, start):
    names = {"input_file": "in/x", "output_file": "out/put/x"}
    assert result_of(tmp_path, {}, start + "cp {input} {output}", **names) == [8, 9]


@pytest.mark.parametrize("word", ["./bin/run", "bin/run", "run", "./run"])
def test_the_command_names_the_filled_templates(tmp_path, word):
    contents = {"bin/run": "#!/bin/sh\necho {a} $(cat $1) > {output}", "sub/deck": "{b}"}
    assert result_of(tmp_path, contents, [word, "sub/deck"], templates=list(contents)) == [1, 2]


def test_a_program_may_have_the_name_of_its_folder(tmp_path):
    contents = {"run/run": "#!/bin/sh\necho 3 4 > state_out.txt"}
    assert result_of(tmp_path, contents, ["./run"], files=["run/run"]) == [3, 4]


def test_a_template_that_would_be_lost_is_refused(tmp_path):
    with pytest.raises(da.InputError, match="also the input_file"):
        result_of(tmp_path, {"deck": ""}, "true", templates=["deck"], input_file="deck")
    outside = {"../a/deck": "", "../b/deck": ""}
    with pytest.raises(da.InputError, match="would both be deck"):
        result_of(tmp_path / "case", outside, "true", templates=list(outside))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_misspelt_parameter_is_pointed_out_once(workers):
    command = ["sh", "-c", "cp {input} {output} # {rat}"]
    model = ExternalModel(command, size=1, parameters={"rate": 1.0}, workers=workers)
    with pytest.warns(da.DafilterWarning, match=r"Did you mean \{rate\}") as caught:
        model.propagate(np.ones((4, 1)), 0, 1)
    assert len(caught) == 1


def calibrate(placeholder, **options):
    program = Program(["sh", "-c", f"echo {placeholder} > predictions.txt"])
    likelihood = da.Likelihood(program, Gaussian(1.0), [9.0])
    return da.calibrate({"k": stats.uniform(0, 12)}, likelihood, runs=20, seed=0, **options)


def test_a_calibration_does_not_blame_the_parameters_for_a_narrow_format():
    with pytest.raises(da.InputError, match=r"\{k:4.2f\} in the command cannot hold k = 1"):
        calibrate("{k:4.2f}")


def test_the_source_files_are_those_that_decide_the_result(tmp_path):
    contents = {"model.py": "import os, physics", "physics.py": "", "unused.py": "", "sub/deck": ""}
    contents |= {"mesh": "", "table": "", "predictions.txt": ""}
    (tmp_path / "sub").mkdir()
    for name, text in contents.items():
        (tmp_path / name).write_text(text)
    command = ["/usr/bin/env", "{python}", "model.py", "table", "predictions.txt"]
    program = Program(command, files=["mesh"], templates=["sub/deck"], folder=tmp_path)
    expected = ["mesh", "sub/deck", "model.py", "table", "physics.py"]
    assert program._source_files == [tmp_path / name for name in expected]
