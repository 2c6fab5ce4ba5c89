"""One finding of the report."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """`kind` is one of those in docs/diagnostics.md, such as "diverged" or "spread-too-small"."""

    kind: str
    finding: str
    remedy: str
