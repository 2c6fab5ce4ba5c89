"""Find models, operators, filters and the other parts by name, bundled or not."""

import functools
import hashlib
import importlib
import os
import sys
import types
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from dafilter._support.errors import DafilterError, InputError, unknown

_PLUGIN_PREFIX = "_dafilter_plugin_"

GROUPS = {
    "model": "dafilter.models",
    "operator": "dafilter.operators",
    "error law": "dafilter.errors",
    "filter": "dafilter.filters",
    "calibration method": "dafilter.calibration_methods",
    "format": "dafilter.formats",
}


def registered(kind: str) -> dict[str, EntryPoint]:
    # Reading every package's metadata takes milliseconds, so it is redone only after an install.
    folders = tuple((folder, _last_change(folder)) for folder in sys.path)
    return dict(_registered(GROUPS[kind], folders))


@functools.lru_cache(maxsize=16)
def _registered(group: str, folders: object) -> dict[str, EntryPoint]:
    """`folders` only tells the cache when its answer is out of date."""
    return {point.name: point for point in entry_points(group=group)}


def _last_change(folder: str) -> int:
    try:
        return os.stat(folder or ".").st_mtime_ns
    except OSError:
        return 0


def find(kind: str, name: str, folder: Path = Path()) -> Any:
    """What a registered name, or `file.py:Name` relative to `folder`, stands for."""
    if ":" in name or name.endswith(".py"):
        return find_object(name, folder)
    points = registered(kind)
    if name not in points:
        raise unknown(kind, name, points)
    try:
        return points[name].load()
    except Exception as error:
        raise InputError(
            f"The {kind} {name!r} ({points[name].value}) cannot be imported: "
            f"{type(error).__name__}: {error}. Reinstall the package that provides it."
        ) from error


def registered_name(kind: str, cls: type) -> str:
    """What a case calls it, as far as can be told without importing anything."""
    for name, point in registered(kind).items():
        if point.attr == cls.__name__ and cls.__module__.startswith(point.module):
            return name
    return f"file.py:{cls.__name__}"


def find_object(name: str, folder: Path) -> Any:
    """What `file.py:Name` or `package.module:Name` stands for."""
    source, _, attribute = name.rpartition(":")
    if not source or name.endswith(".py"):
        raise InputError(f"{name!r} names no class. Write it as '{name}:ClassName'.")
    if source.endswith(".py"):
        module = _load_file(folder / source)
    else:
        try:
            module = importlib.import_module(source)
        except Exception as error:
            raise InputError(f"Cannot import {source}: {explain(error)}. Install it.") from error
    if not hasattr(module, attribute):
        defined = [key for key, value in vars(module).items() if callable(value)]
        raise unknown(f"name in {source}:", attribute, defined)
    return getattr(module, attribute)


def loaded_plugins() -> list[types.ModuleType]:
    return [module for name, module in list(sys.modules.items()) if name.startswith(_PLUGIN_PREFIX)]


def _load_file(path: Path) -> types.ModuleType:
    """Run a plugin file. The module is named by its content, so an edit is never missed."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    path = path.resolve()
    name = _PLUGIN_PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    module = types.ModuleType(name)
    sys.modules[name] = module
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        del sys.modules[name]
        raise InputError(f"{path.name} cannot be loaded: {explain(error)}. Fix it.") from error
    return module


def explain(error: BaseException) -> str:
    """An exception from a user's code on one line, with the place in that code."""
    if isinstance(error, DafilterError):
        return str(error).rstrip(".")
    place = ""
    frame = error.__traceback__
    while frame is not None:
        file = Path(frame.tb_frame.f_code.co_filename)
        package = frame.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        is_library = package == "dafilter" or "site-packages" in file.parts
        if not is_library and not file.name.startswith("<"):  # the deepest such frame counts
            place = f" ({file.name}, line {frame.tb_lineno})"
        frame = frame.tb_next
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"
