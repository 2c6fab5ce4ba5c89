"""One description of a whole problem, made by walking the objects that state it.

No list says what matters. The walk goes through every argument and attribute, and on into a user's
own code, the values that this code reads, and the files that it names. Each place gets one short text.
"""

import dis
import functools
import hashlib
import inspect
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import PurePath
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from dafilter._core.model import ForecastModel
from dafilter._series.observations import TABLES, Observations
from dafilter._support.settings import Configured, settings_of

Entries = dict[str, str | None]  # None marks a place that changes as the run goes

CODE = "()"  # in a path, it marks a user's function
FILE = " (file)"  # and this marks the content of a file
_MOST_PLACES = 5000  # for each part, so that an object which leads to a whole library ends the walk
_LARGEST_READ = 500_000_000  # bytes; of anything larger, only the size is noted
_LONGEST_TEXT = 60
_LEVELS = np.array([1e-3, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1 - 1e-3])
# How the work is shared out, and where it lies, has no effect on a result.
_WITHOUT_EFFECT = {"folder", "workers", "timeout", "processes"}
# A series grows from one resume to the next, so its past is compared value by value elsewhere.
_GROWING = {"times", "clock", "start", "size", "unusable", "names", "units", "positions", *TABLES}


def description_of(parts: Mapping[str, object]) -> dict[str, Entries]:
    """Under "declared", what dafilter was told. Under "held", what the user's own code holds."""
    walk = _Walk()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, part in parts.items():
            walk.places_left = _MOST_PLACES
            walk.visit(part, name, is_declared=True)
    return {"declared": walk.declared, "held": walk.held}


def lasting(before: dict[str, Entries], now: dict[str, Entries]) -> dict[str, Entries]:
    """`before`, without what has changed since. That is working memory, such as a count of calls."""
    return {
        group: {
            path: text if now[group].get(path) == text else None for path, text in entries.items()
        }
        for group, entries in before.items()
    }


class _Walk:
    def __init__(self) -> None:
        self.declared: Entries = {}
        self.held: Entries = {}
        self.places_left = 0
        self._seen: dict[int, object] = {}  # it keeps them alive, so that no id is used twice
        self._plugin_modules: set[str] = set()

    def visit(self, value: Any, path: str, is_declared: bool) -> None:
        self.places_left -= 1
        if self.places_left < 0:
            return
        if isinstance(value, PurePath) or (isinstance(value, str) and not is_declared):
            self._name(os.fspath(value), path)
            return
        text = _plain_text(value, may_name_files=not is_declared)
        if text is not None:
            entries = self.declared if is_declared else self.held
            entries[path] = text
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            try:
                self._compound(value, path, is_declared)
            except Exception:  # another package's object may refuse any way of looking into it
                self.held[path] = type(value).__name__

    def _compound(self, value: Any, path: str, is_declared: bool) -> None:
        if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
            self.visit(sorted(map(str, value)), f"{path}.keys", is_declared)
            self._each(value.items(), path, is_declared)
        elif isinstance(value, list | tuple | np.ndarray):
            self.visit(len(value), f"{path}.length", is_declared)
            self._each(enumerate(value), path, is_declared)
        elif isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
            self.visit(value.__func__, path, False)
            self.visit(getattr(value, "__self__", None), f"{path}.self", False)
        elif isinstance(value, property | functools.cached_property):
            self.visit(getattr(value, "fget", None) or getattr(value, "func", None), path, False)
        elif isinstance(value, ModuleType):
            return  # the function that uses it knows which of its names matter
        elif isinstance(value, type):
            self._class(value, path)
        else:
            self._object(value, path, is_declared)

    def _object(self, value: Any, path: str, is_declared: bool) -> None:
        function = inspect.getattr_static(value, "py_func", value)  # behind Numba's dispatcher
        if inspect.isfunction(function):
            self._function(function, path)
            return
        quantiles = _quantiles(value)
        if quantiles is not None:
            self.visit(quantiles, f"{path}.quantiles", is_declared)
        elif isinstance(value, Configured) or _is_ours(type(value)):
            self._of_ours(value, path, is_declared)
        else:
            self._foreign(value, path)

    def _each(self, items: Iterable[tuple[Any, Any]], path: str, is_declared: bool) -> None:
        for key, item in items:
            if self.places_left <= 0:
                return
            self.visit(item, f"{path}.{key if isinstance(key, str | int) else '?'}", is_declared)

    def _name(self, text: str, path: str) -> None:
        """Of a file or a folder the name is left out, so that a case can be moved."""
        if os.path.isfile(text):
            self.held[path + FILE] = f"{PurePath(text).name} {_file_digest(text)}"
        elif not (os.path.isabs(text) and os.path.isdir(text)):
            self.held[path] = _short(repr(text))

    def _of_ours(self, value: Any, path: str, is_declared: bool) -> None:
        """A bundled object, or a plugin."""
        left_out = set(_WITHOUT_EFFECT)
        if isinstance(value, Observations):
            left_out |= _GROWING
        if isinstance(value, ForecastModel):
            left_out |= {"forcing"}
        arguments = settings_of(value) if isinstance(value, Configured) else {}
        self._each(((k, x) for k, x in arguments.items() if k not in left_out), path, is_declared)
        left_out |= arguments.keys()
        words = set() if _is_ours(type(value)) else self._class(type(value), path, left_out)
        for name, item in getattr(value, "__dict__", {}).copy().items():
            # A private attribute is dafilter's own affair, unless the plugin's code names it.
            if name not in left_out and (name[0] != "_" or name in words):
                self.visit(item, f"{path}.{name}", is_declared and _is_ours(type(value)))
        self._each(enumerate(getattr(value, "_source_files", ())), f"{path}.sources", False)

    def _class(self, cls: type, path: str, left_out: Collection[str] = ()) -> set[str]:
        """What a user wrote of it. Returns the names that its code mentions."""
        attributes: dict[str, Any] = {}
        words: set[str] = set()
        methods = []
        for base in reversed(cls.__mro__):
            if issubclass(base, Configured) and not _is_ours(base):
                self._plugin_modules.add(base.__module__)
            if self._is_library(base.__module__):
                continue
            for name, item in vars(base).items():
                code = _code_in(item)
                if code is not None:
                    # A method that is overridden may still be called, so each class's own is kept.
                    methods.append(f"{base.__name__}.{name}")
                    attributes[methods[-1]] = item
                    words.update(_read(code)[1])
                elif name not in left_out and not name.startswith(("__", "_abc")):
                    attributes[name] = item
        self.held[f"{path}.class{CODE}"] = _short(" ".join([cls.__name__, *sorted(methods)]))
        self._each(attributes.items(), path, False)
        return words

    def _function(self, function: Any, path: str) -> None:
        path += CODE
        if self._is_library(function.__module__):
            self.held[path] = "bundled" if _is_ours(function) else function.__name__
            self.visit(getattr(function, "__wrapped__", None), f"{path}.wrapped", False)
            return
        digest, words, texts = _read(function.__code__)
        self.held[path] = digest
        self.visit([function.__defaults__, function.__kwdefaults__], f"{path}.defaults", False)
        for text in filter(os.path.isfile, texts):
            self._name(text, f"{path}.{PurePath(text).name}")
        used = {word: function.__globals__[word] for word in words if word in function.__globals__}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            try:
                used[name] = cell.cell_contents
            except ValueError:  # the variable has no value yet
                continue
        for name, item in used.items():
            if not isinstance(item, ModuleType):
                self.visit(item, f"{path}.{name}", False)
            elif not self._is_library(item.__name__):
                self._each(
                    ((k, vars(item)[k]) for k in words if k in vars(item)), f"{path}.{name}", False
                )

    def _foreign(self, value: Any, path: str) -> None:
        """An object of any other class: by its numbers if it is a table, or else as pickle sees it."""
        if hasattr(type(value), "data_vars"):  # an xarray Dataset
            self._each(value.variables.items(), path, False)
            return
        self._class(type(value), path)
        try:
            content = _content_of(value)
        except Exception:  # such as an open file or a lock, of which only the class is known
            return
        self._each(content.items(), path, False)

    def _is_library(self, module: str | None) -> bool:
        if module in self._plugin_modules:
            return False
        package = (module or "builtins").partition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = "site-packages" in file or "dist-packages" in file
        return package == "dafilter" or package in sys.stdlib_module_names or is_installed


def _content_of(value: Any) -> dict[str, Any]:
    if hasattr(type(value), "to_numpy"):  # from pandas or xarray
        if getattr(value, "nbytes", 0) > _LARGEST_READ:
            return {"shape": value.shape}
        labels = {name: getattr(value, name, None) for name in ("index", "columns")}
        return {"values": value.to_numpy()} | {k: np.asarray(x) for k, x in labels.items()}
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return {"name": reduced}
    arguments = reduced[1]
    state = reduced[2] if len(reduced) > 2 else None
    return {"arguments": arguments} | (state if isinstance(state, dict) else {"state": state})


def _is_ours(class_or_function: Any) -> bool:
    return str(class_or_function.__module__).partition(".")[0] == "dafilter"


def _code_in(attribute: object) -> CodeType | None:
    """Of a method of any kind."""
    for name in ("__func__", "fget", "func", "py_func"):
        if inspect.getattr_static(attribute, name, None) is not None:
            attribute = getattr(attribute, name)
    return attribute.__code__ if inspect.isfunction(attribute) else None


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> tuple[str, list[str], list[str]]:
    """A digest of what it does, which no comment changes; the names that it uses; and its texts."""
    steps = []
    words = list(code.co_names)
    texts = []
    for instruction in dis.get_instructions(code):
        steps.append(instruction.opname)
        value = instruction.argval
        if isinstance(value, CodeType):
            digest, inner_words, inner_texts = _read(value)
            steps.append(digest)
            words += inner_words
            texts += inner_texts
        elif instruction.arg is not None:
            # The order of a set differs from one process to the next.
            in_order = sorted(map(repr, value)) if isinstance(value, frozenset) else value
            steps.append(repr(in_order))
            if instruction.opcode in dis.hasconst:
                constants = value if type(value) is tuple else [value]
                texts += [x for x in constants if type(x) is str]
    return _digest(" ".join(steps).encode()), list(dict.fromkeys(words)), texts


def _plain_text(value: object, may_name_files: bool) -> str | None:
    """Of a number, a text, or an array or list of those. None for anything else."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(float(value)) if abs(value) < 2**53 else repr(value)  # so that 1 is 1.0
    if value is None or isinstance(value, bool | complex | str | bytes | range):
        return _short(repr(value))
    if isinstance(value, set | frozenset):
        return _short(repr(sorted(repr(x) for x in value if isinstance(x, int | float | str))))
    if isinstance(value, list | tuple):
        if may_name_files and len(value) < 100 and any(isinstance(x, str) for x in value):
            return None
        if not all(isinstance(x, int | float | str | np.generic | list | tuple) for x in value):
            return None
        try:
            value = np.asarray(value)
        except ValueError:  # its rows differ in length
            return None
    return _array_text(value, may_name_files) if isinstance(value, np.ndarray) else None


def _array_text(value: Any, may_name_files: bool) -> str | None:
    if value.dtype.hasobject:
        is_plain = all(isinstance(x, int | float | str) for x in value.flat)
        return _short(repr(value.tolist())) if is_plain else None
    if value.nbytes > _LARGEST_READ:
        return f"an array of shape {value.shape}"
    array = np.asarray(value, float) if value.dtype.kind in "iuf" else np.asarray(value)
    if array.size and (array == array.flat[0]).all():  # one setting for all, however many they are
        return _plain_text(array.flat[0], may_name_files) or str(array.flat[0])
    if array.size <= 4:
        return _short(repr(array.tolist()))
    return f"an array of shape {array.shape} with checksum {_digest(array.tobytes())}"


def _quantiles(value: Any) -> Any:
    """Of a distribution of any class. They are rounded, since SciPy's last digits may change."""
    for name in ("ppf", "icdf"):
        if hasattr(type(value), name):
            try:
                return np.asarray(getattr(value, name)(_LEVELS), np.float32)
            except Exception:  # it may be a family, whose settings are given elsewhere
                return None
    return None


def _file_digest(name: str) -> str:
    size = os.path.getsize(name)
    if size > _LARGEST_READ:
        return f"of {size} bytes"
    try:
        with open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"


def _short(text: str) -> str:
    if len(text) <= _LONGEST_TEXT:
        return text
    return f"{text[:30]}… with checksum {_digest(text.encode())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
