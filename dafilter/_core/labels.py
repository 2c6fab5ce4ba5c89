"""Compare names as people write them."""

import re
import unicodedata


def folded(name: object) -> str:
    """A label without the differences that people do not mean."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", text)


def without_units(label: object) -> str:
    return re.sub(r"[\[(].*[\])]\s*$", "", str(label))
