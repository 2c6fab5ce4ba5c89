"""Models that add something to a user's own, and pass all else on to it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

from dafilter._core.model import (
    ForecastModel,
    for_run,
    remarks_on,
    spread_over,
    stride_of,
    take_over,
    with_own_hidden_state,
    with_parameters,
)
from dafilter._support.clock import Clock


class Wrapper(ForecastModel):
    model: ForecastModel

    def _around(self, model: ForecastModel) -> Self:
        wrapper = copy.copy(self)
        wrapper.model = model
        return wrapper

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        return self._around(for_run(self.model, clock, start, end))

    def _with_own_hidden_state(self) -> Self:
        return self._around(with_own_hidden_state(self.model))

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        return self._around(with_parameters(self.model, values))

    def _take_over(self, used: Self) -> None:
        take_over(self.model, used.model)

    def _stride(self) -> tuple[float | None, int]:
        return stride_of(self.model)

    def _remarks(self) -> list[str]:
        return remarks_on(self.model)

    def _spread_over(self, pool_for: Callable[[ForecastModel], Any]) -> Self:
        return self._around(spread_over(self.model, pool_for))


def inner_model(model: ForecastModel) -> ForecastModel:
    """The user's own, whether or not its parameters are estimated or its error is corrected."""
    while Wrapper in type(model).__mro__:  # `isinstance` is slow for an abstract class
        model = cast(Wrapper, model).model
    return model


def around(wrapper: Wrapper, model: ForecastModel) -> ForecastModel:
    return wrapper._around(model)


def with_inner(whole: ForecastModel, inner: ForecastModel) -> ForecastModel:
    """A copy of `whole` in which `inner` has taken the place of the user's own."""
    return around(whole, with_inner(whole.model, inner)) if isinstance(whole, Wrapper) else inner
