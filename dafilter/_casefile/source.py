"""Find a case file, read it, and apply the changes asked for."""

import codecs
import copy
import os
import tomllib
import warnings
from collections.abc import Mapping
from importlib import resources
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from dafilter._support.errors import DafilterWarning, InputError, unknown
from dafilter._support.patterns import paths_matching

# A name or a column may well be spelt like a file in the current folder, so only these are paths.
_PATH_KEYS = {"file", "grid", "learned", "predicted", "static", "folder"}
_PATH_KEYS |= {"command", "config", "files", "templates"}  # of programs and BMI models


def bundled_cases() -> dict[str, Path]:
    folder = Path(str(resources.files("dafilter.cases")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(case: str | PathLike[str]) -> Path:
    name, bundled = fspath(case), bundled_cases()
    path = Path(os.path.expanduser(name))
    if path.is_file():
        return path
    if name in bundled:
        return bundled[name]
    if (path / "case.toml").is_file():
        return path / "case.toml"
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"The case file {name} does not exist. Check the path.")
    raise unknown("case", name, bundled)


def load(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    return changed(read(path), settings, path.parent)


def read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        if raw.startswith((b"\x89HDF", b"CDF")):
            raise InputError(
                f"{path} is netCDF, not a case. Try 'dafilter report' on it."
            ) from None
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def commands_for(content: Mapping[str, Any]) -> list[str]:
    """Which of run, calibrate and analyse a case is written for."""
    prior = content["prior"] if isinstance(content.get("prior"), dict) else {}
    is_calibration = "calibration" in content or (
        "parameters" in content and "members" not in prior
    )
    if "model" not in content:
        return ["calibrate" if is_calibration else "analyse" if "file" in prior else "run"]
    table = content.get("calibration")
    if isinstance(table, dict) and table.get("likelihood") == "filter":  # its members are for that
        return ["calibrate"]
    is_run = not is_calibration or "members" in prior or "file" in prior
    return ["run"] * is_run + ["calibrate"] * ("calibration" in content or not is_run)


def parse_value(text: str) -> Any:
    """A value as TOML would read it; a bare word is a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_settings(assignments: list[str]) -> dict[str, Any]:
    settings = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment} is not KEY=VALUE, as in prior.members=40.")
        settings[key.strip()] = parse_value(value.strip())
    return settings


def _found_from_here(value: Any, folder: Path, key: str) -> Any:
    """With each path made absolute if it is found only from the current folder."""
    if isinstance(value, Mapping):
        return {name: _found_from_here(item, folder, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_found_from_here(item, folder, key) for item in value]
    if not isinstance(value, str) or not (key in _PATH_KEYS or ".py:" in value):
        return value
    name = value.rpartition(":")[0] if ".py:" in value else value
    here = _matches(Path(), name)
    beside_the_case = _matches(folder, name)
    if here and not beside_the_case:
        return os.path.abspath(value)
    if here and here != beside_the_case:
        warnings.warn(
            f"{key} = {name} is found both from the current folder and from the case's. The one in "
            f"{folder} is used; for the other, give its full path.",
            DafilterWarning,
            stacklevel=2,
        )
    return value


def _matches(folder: Path, name: str) -> set[Path]:
    return {path.resolve() for path in paths_matching(name, folder)}


def changed(content: dict[str, Any], settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy in which each dotted key, such as `filter.inflation`, has its new value.

    A file that a setting names is taken from the case's `folder`, or else from the current one.
    """
    result = copy.deepcopy(content)
    for dotted, value in settings.items():
        *tables, key = dotted.split(".")
        table: Any = result
        for name in tables:
            if isinstance(table, list) and name.isdecimal() and int(name) < len(table):
                table = table[int(name)]  # one of several [[observations]]
                continue
            if not isinstance(table, dict):
                break
            if isinstance(table.get(name), str):  # operator = "subset" is short for a table
                table[name] = {"name": table[name]}
            table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"Cannot set {dotted}: {'.'.join(tables)} is not a single table.")
        table[key] = _plain(_found_from_here(value, folder, key))
    return result


def _plain(value: Any) -> Any:
    """NumPy's values and tuples as TOML would have given them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(Path(value).resolve())
    return value.tolist() if hasattr(value, "tolist") else value
