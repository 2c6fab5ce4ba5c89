"""Sizes that are given as "auto", and so are to be learned from the record."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dafilter._core.compound_laws import Depending, Mixed, Wrapping
from dafilter._core.error_law import AUTO, ErrorLaw, has_auto
from dafilter._support.arguments import Array, Indices, as_finite
from dafilter._support.errors import InputError

NOISES = ("noise", "continuous_noise")  # the attributes in which a model declares its noise


def with_blanks(setting: Any, name: str) -> Array:
    """A number or a list as floats, with NaN for each "auto"."""
    if isinstance(setting, str):
        return np.array(np.nan)
    is_auto = [has_auto(entry) for entry in setting]
    numbers = as_finite(
        [1.0 if auto else x for x, auto in zip(setting, is_auto, strict=True)], name
    )
    return np.where(is_auto, np.nan, numbers)


def not_learned_here(what: str) -> InputError:
    return InputError(
        f'{what} is "auto", which only `assimilate` and `dafilter run` learn, from a record. Give a '
        "number here, such as one that they have learned."
    )


class Unsized(Wrapping):
    """Stands for a law whose size is "auto". Its `law` is a trial, which tells what values it admits.

    Attributes:
        given: the size, for all sensors or for each, with NaN where it is "auto".
    """

    def __init__(self, kind: type[ErrorLaw], settings: dict[str, Any]) -> None:
        assert kind.size_argument is not None
        self.kind = kind
        self.settings = settings
        self.argument = kind.size_argument
        self.given = with_blanks(settings[self.argument], self.argument)
        super().__init__(self.sized(np.ones(self.given.size)))

    def sized(self, sizes: Array) -> ErrorLaw:
        """The law with these `sizes` (p,) wherever it has "auto"."""
        sizes = np.where(np.isnan(self.given), sizes, self.given)
        is_one = self.given.ndim == 0 and (sizes == sizes[0]).all()
        return self.kind(**self.settings | {self.argument: sizes[0].item() if is_one else sizes})

    def select(self, sensors: Indices) -> ErrorLaw:
        if self.given.ndim == 0:
            return self
        chosen = [AUTO if np.isnan(size) else size for size in self.given[sensors].tolist()]
        return self.kind(**self.settings | {self.argument: chosen})

    def _refuse(self, *_: Any) -> NoReturn:
        raise not_learned_here(f"The {self.argument} of {self.kind.__name__}")

    negative_log_density = variance = sample = log_tail = with_variance = _refuse  # type: ignore[assignment]


def unsized_parts(law: ErrorLaw, sensors: Indices) -> list[tuple[Unsized, Indices]]:
    """Each law with "auto" inside this one, which is of these `sensors`, and those that it covers."""
    if isinstance(law, Unsized):
        return [(law, sensors)]
    if isinstance(law, Wrapping):
        return unsized_parts(law.law, sensors)
    if isinstance(law, Mixed):
        parts = (unsized_parts(own, sensors[law.kinds == k]) for k, own in enumerate(law.laws))
        return [part for of_kind in parts for part in of_kind]
    return []


def with_sizes(law: ErrorLaw, sizes: Array) -> ErrorLaw:
    """With these `sizes` (p,) wherever it has "auto"."""
    if not unsized_parts(law, np.arange(len(sizes))):
        return law
    if isinstance(law, Unsized):
        return law.sized(sizes)
    if isinstance(law, Depending):
        return Depending(_SizedLater(law.function, sizes))
    if isinstance(law, Wrapping):
        return law._around(with_sizes(law.law, sizes))
    assert isinstance(law, Mixed)
    laws = [with_sizes(own, sizes[law.kinds == k]) for k, own in enumerate(law.laws)]
    return Mixed(laws, law.kinds)


class _SizedLater:
    def __init__(self, function: Callable[[Any], ErrorLaw], sizes: Array) -> None:
        self.function = function
        self.sizes = sizes

    def __call__(self, parameters: Any) -> ErrorLaw:
        return with_sizes(self.function(parameters), self.sizes)


def auto_noises(model: object) -> list[str]:
    """The names of the model's kinds of noise that are to be learned."""
    return [key for key in NOISES if has_auto(getattr(model, key, None))]
