"""A program written against a release keeps working: no name, argument, flag or case key goes."""

import json
import re
from pathlib import Path

import pytest
from surface import _instances, surface

import dafilter as da

RELEASES = sorted(Path(__file__).parent.glob("*/surface.json"))


def broken_promises(released):
    now = surface()
    instances = {type(instance).__name__: instance for instance in _instances()}

    def is_there(line):
        owner, _, name = line.removeprefix("attribute ").partition(".")
        return line.startswith("attribute ") and hasattr(instances[owner], name)

    gone = {line for line in set(released["present"]) - set(now["present"]) if not is_there(line)}
    # Something new may demand what it likes.
    old = {*released["present"], "key"}
    demanded = set(now["demanded"]) - set(released["demanded"])
    return sorted(gone | {f"now needed: {line}" for line in demanded if owner_of(line) in old})


def owner_of(line):
    return line.partition("(")[0] if "(" in line else re.sub(r" writes .*|[ .][^ .]+$", "", line)


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_all_that_was_released_is_still_there(path):
    assert broken_promises(json.loads(path.read_text())) == []


def test_a_lost_argument_and_a_new_demand_are_noticed(monkeypatch):
    released = surface()
    monkeypatch.setattr(da, "open_run", lambda file: None, raising=False)
    assert broken_promises(released) == [
        "dafilter.open_run(0: path)",
        "dafilter.open_run(path=)",
        "now needed: dafilter.open_run(file=)",
    ]
