"""`dafilter list`"""

import argparse

from dafilter._casefile import source
from dafilter._support.errors import InputError
from dafilter._support.registry import GROUPS, find, registered
from dafilter.cases._paper import EXPERIMENTS


def execute(arguments: argparse.Namespace) -> None:
    cases = source.bundled_cases()
    _show("Cases", {name: source.read(path)["description"] for name, path in cases.items()})
    _show("Experiments of 'dafilter paper'", {n: _first_line(f) for n, f in EXPERIMENTS.items()})
    for kind in GROUPS:
        _show(f"{kind.capitalize()}s", {name: _summary(kind, name) for name in registered(kind)})


def _summary(kind: str, name: str) -> str:
    try:
        return _first_line(find(kind, name))
    except InputError as error:  # one broken plugin must not hide the others
        return f"BROKEN: {error}"


def _first_line(documented: object) -> str:
    documentation = documented.__doc__ or ""
    return documentation.strip().partition("\n")[0].partition(". ")[0].rstrip(".").replace("`", "")


def _show(title: str, entries: dict[str, str]) -> None:
    print(title)
    for name, summary in sorted(entries.items()):
        print(f"  {name:<22}{summary}")
