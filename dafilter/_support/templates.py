"""Fill the placeholders of a program's input, and leave every other byte as it is."""

import bisect
import codecs
import dataclasses
import difflib
import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dafilter._support.errors import InputError, listing

_BRACES = re.compile(r"\{(?P<pad> *)(?P<name>\w+)(?::(?P<format>[^{}\r\n]*)|(?P<end> *))\}")
_FORMAT = re.compile(
    r"(?P<flags>(?:.?[<>=^])?[-+ ]?z?#?0?)(?P<width>\d*)(?P<precision>\.\d+)?(?P<type>[deEfFgGs]?)"
)
_FOREIGN_FORMAT = re.compile(r"%?[A-Za-z]{0,2}[-+]?\d*\.\d+[A-Za-z]+\d*|%?[A-Za-z]+[\d.]+|%\w+")
_LITERAL = "literal"

# Other languages have braces too: ${x} in a shell, $table{x} in Perl, %{x} for curl, \end{x} in TeX.
_OTHER_LANGUAGE = re.compile(r"(?:[$%@#\\]|[$\\][A-Za-z_]\w*)\Z")
_AWK_STATEMENTS = {"print", "next", "nextfile", "exit", "getline", "break", "continue", "return"}
_QUOTED = r"""(?:"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"[^"\n]*"|'[^'\n]*')"""
_PYTHON_FORMAT_STRING = re.compile(
    rf"""(?<![\w.'"-])(?i:fr?|rf){_QUOTED}|(?:"[^"\n]*"|'[^'\n]*')\.format"""
)
_COARSE = 0.1  # the share of a value that rounding may change without a word


class FormatError(InputError):
    """A value cannot be written as its placeholder asks. That is no failure of the program."""


@dataclasses.dataclass(frozen=True)
class _Braces:
    """A name in braces, which may be a placeholder.

    Attributes:
        format: what follows the colon, if there is one.
        is_padded: there are spaces round the name.
        is_native: what stands round it shows that it is part of the file's own language.
        is_in_string: it stands in a string that Python will format.
        follows_dollar: it stands as in ${name}.
    """

    text: str
    name: str
    format: str | None
    is_padded: bool
    is_native: bool
    is_in_string: bool
    follows_dollar: bool


class Filler:
    """Fills texts with `values`. What the user should hear of is gathered in `notices`.

    Args:
        values: name → number or text.
        ambiguous: names that have two meanings, and so may not be used.
    """

    def __init__(self, values: Mapping[str, Any], ambiguous: Collection[str] = ()) -> None:
        self._values = values
        self._ambiguous = ambiguous
        self.notices: list[str] = []

    def fill_bytes(self, content: bytes, source: str) -> bytes:
        """`source` names the text in messages."""
        encoding = "utf-8"
        errors = "surrogateescape"  # which carries Latin-1 and its like through unchanged
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and len(content) % 2 == 0:
            encoding = "utf-16-le" if content.startswith(codecs.BOM_UTF16_LE) else "utf-16-be"
            errors = "surrogatepass"
        return self.fill(content.decode(encoding, errors), source).encode(encoding, errors)

    def fill(self, text: str, source: str) -> str:
        parts = []
        unfilled = []
        for piece in _pieces(text):
            if isinstance(piece, str):
                parts.append(piece)
            elif piece.name in self._values and _is_placeholder(piece, text):
                parts.append(self._written(piece, source))
            else:
                parts.append(piece.text)
                if self._seems_meant(piece):
                    unfilled.append(piece)
        if unfilled:
            self.notices.append(self._unfilled_notice(list(dict.fromkeys(unfilled)), source))
        return "".join(parts)

    def _seems_meant(self, braces: _Braces) -> bool:
        """Whether braces that are not filled look like an attempt at a placeholder."""
        if braces.is_native or braces.name[0].isdigit() or braces.name in _AWK_STATEMENTS:
            return False
        if braces.format is not None:
            # A bare number after the colon is an entry of a table, as in YAML's {depth: 2.5}.
            is_typed = _is_format(braces.format) and braces.format[-1].isalpha()
            return is_typed or bool(_FOREIGN_FORMAT.fullmatch(braces.format))
        return braces.name in self._values or not braces.is_padded

    def _unfilled_notice(self, unfilled: list[_Braces], source: str) -> str:
        first = unfilled[0]
        names = {name.lower(): name for name in self._values}
        nearest = difflib.get_close_matches(first.name.lower(), names, n=1)
        if first.name in self._values:
            hint = f"Write {{{first.name}}}, or with a format of Python's, {{{first.name}:10.4f}}."
        elif nearest:
            hint = f"Did you mean {{{names[nearest[0]]}}}?"
        else:
            hint = f"The names that are filled are {listing(sorted(self._values), 20)}."
        return (
            f"Nothing fills {listing(braces.text for braces in unfilled)} in {source}, so the "
            f"program gets the braces as they stand. {hint} If the braces are the program's own, "
            f"write {first.text[:-1]}:{_LITERAL}}}."
        )

    def _written(self, braces: _Braces, source: str) -> str:
        name = braces.name
        if name in self._ambiguous:
            raise InputError(
                f"{braces.text} is filled in by dafilter, so it cannot also stand for your {name}. "
                "Rename that parameter or forcing."
            )
        if braces.follows_dollar:
            self.notices.append(
                f"${braces.text} in {source} becomes a $ followed by the value of {name}. For the "
                f"value alone, leave out the $. For a shell's variable, write ${{{name}:{_LITERAL}}}."
            )
        value = self._values[name]
        if braces.format is None:
            return str(value)
        if isinstance(value, np.ndarray | np.generic):
            value = value.item()
        where = f"{braces.text} in {source}"
        text = _formatted(value, braces.format, f"{where} cannot hold {name} = {value!r}")
        if isinstance(value, float) and _loses_value(value, braces.format):
            self.notices.append(
                f"{where} has rounded a value of {name} to zero, or by more than {_COARSE:.0%}. "
                f"Give it more decimals, or an exponent as in {{{name}:10.3e}}."
            )
        return text


@functools.lru_cache(maxsize=256)
def _pieces(text: str) -> list[str | _Braces]:
    """The text, cut at each name in braces."""
    if "{" not in text:
        return [text]
    strings = [found.span() for found in _PYTHON_FORMAT_STRING.finditer(text)]
    pieces: list[str | _Braces] = []
    position = 0
    for found in _BRACES.finditer(text):
        start, end = found.span()
        pieces.append(text[position:start])
        position = end
        if found[0].endswith(f":{_LITERAL}}}"):
            pieces.append(found[0].removesuffix(f":{_LITERAL}}}") + "}")
            continue
        before = text[max(0, start - 40) : start]
        string = bisect.bisect(strings, (start, start)) - 1
        is_in_string = string >= 0 and end <= strings[string][1]
        is_doubled = before.endswith("{") and text.startswith("}", end)
        is_padded = bool(found["pad"] or found["end"])
        is_native = is_in_string or bool(_OTHER_LANGUAGE.search(before))
        if is_doubled and not is_padded and found["format"] is None:
            is_native = True
        pieces.append(
            _Braces(
                text=found[0],
                name=found["name"],
                format=found["format"],
                is_padded=is_padded,
                is_native=is_native,
                is_in_string=is_in_string,
                follows_dollar=before.endswith("$"),
            )
        )
    pieces.append(text[position:])
    return pieces


def _is_placeholder(braces: _Braces, text: str) -> bool:
    """For braces round a name that has a value."""
    if braces.is_padded:
        return False
    if braces.format is not None:
        is_substring = braces.follows_dollar and not braces.format[-1:].isalpha()  # as in ${name:2}
        return _is_format(braces.format) and not (braces.is_in_string or is_substring)
    if braces.follows_dollar:  # it is the shell's if the script sets a variable of that name
        name = braces.name
        return not re.search(rf"(?<![\w-]){name}=(?![\"']?\$\{{{name}\}})|\bfor {name} in\b", text)
    return True


def _is_format(text: str) -> bool:
    found = _FORMAT.fullmatch(text)
    if found is None:
        return False
    if found["type"]:
        return True
    return not text.startswith(" ") and bool(found["width"] or found["precision"])


def _formatted(value: Any, form: str, problem: str) -> str:
    """A width is kept to, since one column more would shift all that follows on the line."""
    parts = _FORMAT.fullmatch(form)
    assert parts is not None
    width = int(parts["width"] or 0)
    if parts["type"] == "d" and isinstance(value, float):
        if not value.is_integer():
            raise FormatError(f"{problem}, which is not whole. To round it, use .0f in place of d.")
        value = int(value)
    try:
        text = format(value, form)
    except (TypeError, ValueError) as error:
        raise FormatError(f"{problem}: {error}. Change the format.") from None
    if isinstance(value, float) and not (parts["precision"] or parts["type"]):
        text = _most_digits(value, text, form, width)
    if width and len(text) > width:
        raise FormatError(
            f"{problem}, which takes {len(text)} characters and not {width}. Give it more width or "
            "fewer decimals, or the width alone for as many digits as fit."
        )
    return text


def _most_digits(value: float, whole: str, form: str, width: int) -> str:
    """For a format that is only a width. Fortran would supply a missing point, so there is one."""
    if len(whole) <= width:
        return whole
    for digits in range(16, 1, -1):
        text = format(float(f"{value:.{digits}g}"), form)
        if len(text) > width:
            text = f"{value:#{width}.{digits}g}"
        if len(text) <= width:
            return text
    return whole


def _loses_value(value: float, form: str) -> bool:
    parts = _FORMAT.fullmatch(form)
    assert parts is not None
    if parts["type"] not in ("f", "F") or value == 0:
        return False
    written = float(format(value, f"{parts['precision'] or ''}f"))
    if parts["precision"] == ".0":  # whole numbers were asked for
        return written == 0
    return abs(written - value) > _COARSE * abs(value)
