"""No filter at all."""

from __future__ import annotations

from typing import Unpack

from dafilter._core.step import Adjustments, PassiveStep


class OpenLoop(PassiveStep):
    """Assimilates nothing: the model runs free, and is scored against the observations.

    It is what a filter has to beat. It accepts the arguments of any filter and ignores them, so
    that a case needs no other change than its filter's name.
    """

    def __init__(self, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__()
