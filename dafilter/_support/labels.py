"""Compare names as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_SYNONYMS = {"longitude": "lon", "latitude": "lat"}
_SYNONYMS |= {"east": "x", "easting": "x", "north": "y", "northing": "y"}


def folded(name: object) -> str:
    """A label without the differences that people do not mean."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", text)


def without_units(label: object) -> str:
    return re.sub(r"[\[(].*[\])]\s*$", "", str(label))


def plain(labels: Iterable[object]) -> list[str]:
    """Labels as they are compared: folded, without units, and with one spelling for each axis."""
    names = (folded(without_units(label)) for label in labels)
    return [_SYNONYMS.get(name, name) for name in names]


def reordering(given: Sequence[object], wanted: Sequence[object]) -> list[int] | None:
    """Where each `wanted` label stands among the `given`, if they are the same in another order."""
    have, need = plain(given), plain(wanted)
    if have == need or sorted(have) != sorted(need) or len(set(have)) != len(have):
        return None
    return [have.index(name) for name in need]
