"""Which files a program needs, and where each lies in the directory of one run."""

import ast
import contextlib
import dataclasses
import os
import re
import shutil
import stat
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from dafilter._support.errors import DafilterWarning, InputError
from dafilter._support.templates import Filler

_SCRIPTS = {".py", ".sh", ".bash", ".r", ".jl", ".pl", ".m", ".awk", ".js", ".rb", ".lua"}
_SYSTEM_FOLDERS = ("/bin", "/sbin", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/libexec")
_LARGE = 2**24  # bytes, beyond which a file's second place is a link and not a copy


@dataclasses.dataclass(frozen=True)
class _Entry:
    source: Path
    is_template: bool


class ProgramFiles:
    """The files and templates of a program. The arguments are those of `ExternalModel`.

    A file keeps its path below `folder`. It is also put at the top of the run's directory, unless
    its name is taken there, since programs may look for it in either place.
    """

    def __init__(
        self,
        folder: Path,
        files: Sequence[str],
        templates: Sequence[str],
        input_file: str,
        output_file: str,
    ) -> None:
        self._folder = folder
        self._input = Path(os.path.normpath(input_file))
        self._output = Path(os.path.normpath(output_file))
        trees = [name for name in _listed(files) if (folder / name).is_dir()]
        entries = [_Entry(self._existing(x), False) for x in _listed(files) if x not in trees]
        entries += [_Entry(self._existing(name), True) for name in _listed(templates)]
        self._entries = list(dict.fromkeys(entries))
        self._places: dict[Path, _Entry] = {}
        for entry in self._entries:
            self._add(self._place_of(entry.source), entry)
        self._add_plain_names()
        self._empty_folders: list[Path] = []
        for name in trees:
            self._add_tree(Path(os.path.normpath(folder / name)))

    def _add_tree(self, tree: Path) -> None:
        """Templates keep their places. An old output is left out, or a failed run would have one."""
        top = self._folder if tree.is_relative_to(self._folder) else tree.parent
        for parent, folders, files in os.walk(tree, followlinks=True):
            folders[:] = sorted(name for name in folders if not _is_by_product(Path(parent, name)))
            self._empty_folders.append(Path(parent).relative_to(top))
            for source in (Path(parent, name) for name in sorted(files)):
                place = source.relative_to(top)
                is_taken = place in (self._input, self._output) or place in self._places
                if source.is_file() and not (is_taken or _is_by_product(source)):
                    self._places[place] = _Entry(source, False)
                    self._entries.append(self._places[place])

    def _existing(self, name: str) -> Path:
        path = self._folder / name
        if path.is_dir():
            raise InputError(f"The model's file {path} is a folder. List the templates in it.")
        if not path.is_file():
            raise InputError(f"The model's file {path} does not exist. Check the path.")
        return path

    def _place_of(self, source: Path) -> Path:
        path = Path(os.path.normpath(source))
        if not path.is_relative_to(self._folder):
            return Path(path.name)
        place = path.relative_to(self._folder)
        # A file such as model/model cannot be in both places, as its name is that of the folder.
        plain_names = [entry.source.name for entry in self._entries]
        is_blocked = place.parts[0] in (*plain_names, str(self._input), str(self._output))
        if is_blocked and plain_names.count(place.name) == 1:
            return Path(place.name)
        return place

    def _add(self, place: Path, entry: _Entry) -> None:
        """Templates come last, and one may take the place of a plain file."""
        other = self._places.get(place, entry)
        if other.is_template == entry.is_template and not other.source.samefile(entry.source):
            raise InputError(
                f"{other.source} and {entry.source} would both be {place} in the program's "
                "directory. Set `folder` to one that holds both, or rename one."
            )
        self._places[place] = entry

    def _add_plain_names(self) -> None:
        folders = {folder.name for folder in self.folders()}
        namesakes: dict[str, list[_Entry]] = {}
        for place, entry in self._places.items():
            namesakes.setdefault(place.name, []).append(entry)
        for name, entries in namesakes.items():
            rivals = [entry for entry in entries if entry.is_template] or entries
            if len(rivals) > 1 or name in folders:
                continue
            holder = self._places.setdefault(Path(name), rivals[0])
            if holder != rivals[0]:
                warnings.warn(
                    f"The program's {name} is a plain copy of {holder.source}, and not the template "
                    f"{rivals[0].source}. If it should be the template, take {name} out of `files`.",
                    DafilterWarning,
                    stacklevel=5,
                )

    def has_template_as_input(self) -> bool:
        entry = self._places.get(self._input)
        if entry is None or not entry.is_template:
            return False
        return self._place_of(entry.source) == self._input

    def holds(self, word: str) -> bool:
        return Path(os.path.normpath(word)) in self._places

    def folders(self) -> set[Path]:
        """Those at the top of the run's directory."""
        places = (*self._places, self._input, self._output)
        return {Path(p.parts[0]) for p in places if len(p.parts) > 1 and _is_inside(p)}

    def located(self, word: str) -> str | Path:
        """A word of the command. One that names a file outside the run's directory is a `Path`."""
        place = Path(os.path.normpath(word))
        is_plain_name = word == place.name and place in self._places
        if is_plain_name or place in (self._input, self._output):
            return word
        path = self._folder / word
        if not os.path.isfile(path):
            return word
        for place, entry in self._places.items():
            # A program is run where it lies, because it may need its neighbours.
            if entry.source.samefile(path) and (entry.is_template or not _is_program(path)):
                return os.path.join(os.curdir, place)
        return path

    def lay_out(self, directory: Path, filler: Filler, without: Path | None = None) -> None:
        """Copy and fill the files, and make their folders, except for the folder `without`."""
        for place in (self._input, self._output):
            if _is_inside(place) and without not in place.parents:
                (directory / place).parent.mkdir(parents=True, exist_ok=True)
        for folder in self._empty_folders:
            if without not in (folder, *folder.parents):
                (directory / folder).mkdir(parents=True, exist_ok=True)
        written: dict[_Entry, Path] = {}
        for place, entry in self._places.items():
            if without in place.parents:
                continue
            target = directory / place
            target.parent.mkdir(parents=True, exist_ok=True)
            if entry in written:
                _duplicate(written[entry], target)
            elif entry.is_template:
                content = entry.source.read_bytes()
                target.write_bytes(filler.fill_bytes(content, f"the template {place}"))
                target.chmod(stat.S_IMODE(entry.source.stat().st_mode) | stat.S_IWUSR)
            else:
                shutil.copy(entry.source, target)
            written[entry] = target

    def sources(self, command: Sequence[str | Path]) -> list[Path]:
        """Every file whose content decides the results of this located `command`."""
        named = [word for word in command if isinstance(word, Path)]
        for word in command:
            if isinstance(word, str):
                named += _programs_within(word)
        if isinstance(command[0], str) and not self.holds(command[0]):
            on_path = shutil.which(command[0])
            if on_path is not None:
                named.append(Path(on_path).absolute())
        found = [entry.source for entry in self._entries]
        found += [path for path in named if not _is_system_tool(path)]
        for path in found:  # which grows, so that the modules' own imports are followed
            found += [module for module in _modules_beside(path) if module not in found]
        return list(dict.fromkeys(found))


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str | os.PathLike) else names


def _is_by_product(path: Path) -> bool:
    """Whether dafilter, Python or version control has made it. These change while the work goes on."""
    if path.name in (".git", "__pycache__", ".venv") or path.suffix in (
        ".partial",
        ".series",
        ".lock",
    ):
        return True
    if path.is_dir():
        return bool(re.fullmatch(r"from-\d{6}", path.name))  # a round of a queue
    from dafilter._support.ownership import is_result  # netCDF4 is slow to import

    return path.suffix == ".nc" and is_result(path)


def _is_inside(place: Path) -> bool:
    return not place.is_absolute() and os.pardir not in place.parts


def _is_program(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPTS or os.access(path, os.X_OK)


def _duplicate(first: Path, second: Path) -> None:
    if first.stat().st_size > _LARGE:
        with contextlib.suppress(OSError):  # not every file system has links
            os.link(first, second)
            return
    shutil.copy(first, second)


def _programs_within(word: str) -> list[Path]:
    """Those that a line for a shell names in full. Its other files may well be logs."""
    paths = [Path(part) for part in re.split(r"""[\s;&|=<>()'"]+""", word) if os.path.isabs(part)]
    return [path for path in paths if os.path.isfile(path) and _is_program(path)]


def _is_system_tool(path: Path) -> bool:
    real = path.resolve()
    if real == Path(sys.executable).resolve() or re.fullmatch(r"python[\d.]*(\.exe)?", path.name):
        return True
    return any(real.is_relative_to(folder) for folder in _SYSTEM_FOLDERS)


def _modules_beside(script: Path) -> list[Path]:
    """The files in a Python script's own folder that it imports."""
    if script.suffix != ".py":
        return []
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(script.read_bytes())
    except (OSError, SyntaxError, ValueError):  # as for a template, until it is filled
        return []
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names.append(node.module)
    modules = []
    for name in names:
        top = script.parent / name.partition(".")[0]
        if top.with_suffix(".py").is_file():
            modules.append(top.with_suffix(".py"))
        elif top.is_dir():
            modules += sorted(top.rglob("*.py"))
    return modules
