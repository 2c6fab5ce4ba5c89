"""The files of work in progress. Their folder may hold a user's files too, which are left alone."""

import re
from contextlib import suppress
from pathlib import Path

from dafilter._storage.archive import drafted_name
from dafilter._support.errors import StorageError
from dafilter._support.ownership import SIGNATURE, is_archive, require_replaceable, start_of

# The file that says what the others in a journal are, for each kind of work.
MANIFESTS = {"run": "checkpoint.npz", "calibration": "calibration.npz", "sweep": "runs.jsonl"}
FAILURES = "failures.csv"
_BLOCK = re.compile(r"(rows|runs|pass)-\d{6,}\.npz")
_FIRST_LINE_OF_SWEEP = f'\n{{"{SIGNATURE}"'.encode()


def journal_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def require_folder_or_nothing(journal: Path) -> None:
    if not journal.is_dir() and (journal.exists() or journal.is_symlink()):
        raise StorageError(
            f"{journal} is needed for work in progress, but is no folder, so it is left alone. "
            "Choose another output, or move it away."
        )


def require_free_for(work: str, journal: Path) -> None:
    """Refuse a journal that other work needs, or whose manifest is a user's file."""
    require_folder_or_nothing(journal)
    require_writable(journal / MANIFESTS[work])
    for other in unfinished_work(journal):
        if other != work:
            raise StorageError(f"{journal} holds an unfinished {other}. Choose another output.")


def unfinished_work(journal: Path) -> list[str]:
    return [work for work, name in MANIFESTS.items() if _is_entry(journal / name)]


def require_writable(entry: Path) -> None:
    require_replaceable(entry, _is_entry, "work in progress")


def passes_in(journal: Path) -> list[Path]:
    return sorted(filter(_is_entry, journal.glob("pass-*.npz")))


def discard(journal: Path, result: str, keeps_passes: bool = False) -> None:
    """Remove our files, with any drafts of `result`, and then the folder if it is empty."""
    kept = passes_in(journal) if keeps_passes else []
    for name in MANIFESTS.values():  # first, since they count on the other files
        if _is_entry(journal / name):
            (journal / name).unlink()
    with suppress(OSError):
        for path in set(journal.iterdir()).difference(kept):
            drafted = drafted_name(path)
            if drafted == result or _is_name_of_entry(drafted) or _is_entry(path):
                path.unlink()
        journal.rmdir()


def _is_name_of_entry(name: str) -> bool:
    return name in (*MANIFESTS.values(), FAILURES) or _BLOCK.fullmatch(name) is not None


def _is_entry(path: Path) -> bool:
    if not _is_name_of_entry(path.name) or path.is_symlink() or not path.is_file():
        return False
    start = start_of(path)
    if len(start) >= min(path.stat().st_size, 1) and not any(start):
        return True  # a power cut can leave a file empty, or full of zeros
    if path.name == FAILURES:
        return start.startswith(b"cause,")
    if path.name == MANIFESTS["sweep"]:
        first = start.removeprefix(b"\r")[: len(_FIRST_LINE_OF_SWEEP)]
        return _FIRST_LINE_OF_SWEEP.startswith(first)  # a kill can cut it short
    return is_archive(path)
