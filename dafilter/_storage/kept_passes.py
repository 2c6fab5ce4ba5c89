"""The passes of a filter that a run's journal keeps, so that a resume need not make them again."""

from pathlib import Path

from dafilter._storage import archive, journal
from dafilter._storage.archive import Tree
from dafilter._storage.claim import Claim
from dafilter._support.errors import StorageError


class KeptPasses:
    """`problem` is a digest of all that decides a pass but its own settings, which a key stands for."""

    def __init__(self, claim: Claim, problem: str, seed: int) -> None:
        self._claim = claim
        self._problem = problem
        self._seed = seed
        self._paths: dict[str, Path] = {}
        self._next = 0
        for path in journal.passes_in(claim.journal):
            self._next = int(path.stem.partition("-")[2]) + 1
            stored = _readable(path)
            if stored.get("problem") == problem:
                self._paths[stored["key"]] = path

    def __contains__(self, key: str) -> bool:
        return key in self._paths

    def load(self, key: str) -> Tree:
        result: Tree = archive.load(self._paths[key], self._paths[key])["result"]
        return result

    def save(self, key: str, result: Tree) -> None:
        self._paths[key] = self._claim.journal / f"pass-{self._next:06d}.npz"
        self._next += 1
        stored = {"problem": self._problem, "seed": self._seed, "key": key, "result": result}
        self._claim.save_in_journal(stored, self._paths[key], durable=False)


def seed_of_passes(folder: Path) -> int | None:
    """That of the newest in a journal."""
    seeds = (_readable(path).get("seed") for path in reversed(journal.passes_in(folder)))
    return next((seed for seed in seeds if seed is not None), None)


def _readable(path: Path) -> Tree:
    """A pass that a power cut has spoiled is simply made again."""
    try:
        return archive.load(path, path)
    except StorageError:
        return {}
