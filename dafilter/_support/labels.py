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


def axis_order(given: Sequence[object], wanted: Sequence[object]) -> list[int] | None:
    """Like `reordering`, but the level on a sphere may have any name, or be absent."""
    have = plain(given)
    if plain(wanted[:2]) != ["lon", "lat"] or not {"lon", "lat"} <= set(have):
        return reordering(given, wanted)
    order = sorted(range(len(have)), key=lambda k: {"lon": 0, "lat": 1}.get(have[k], 2))
    return None if order == sorted(order) else order
