"""One finding of the report."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """One fault that was found in a result.

    Attributes:
        kind: one of those in docs/reference/verdicts.md, such as "diverged" or "spread-too-small".
        finding: what was seen.
        remedy: what to change.
    """

    kind: str
    finding: str
    remedy: str
