"""A model's optional description of its state, checked once and held as arrays."""

from collections.abc import Sequence

from dafilter._core.arguments import as_count
from dafilter._core.errors import InputError
from dafilter._core.model import ForecastModel
from dafilter._core.space import Space


class Layout:
    """Names, units and positions, each with one entry for every component or else None."""

    def __init__(self, model: ForecastModel) -> None:
        if not isinstance(model, ForecastModel):
            raise InputError(
                f"The model must be an instance of a ForecastModel, such as Lorenz63(), "
                f"not {model!r:.60}."
            )
        self.owner = type(model).__name__
        self.size = as_count(getattr(model, "size", None), f"{self.owner}.size")
        self.names = self._labels(model.names, "names")
        self.units = self._labels(model.units, "units")
        self.space = None
        if (positions := model.positions) is not None:
            self.space = positions if isinstance(positions, Space) else Space(positions)
            self._require_count(len(self.space.positions), "positions")

    def _labels(self, labels: Sequence[str] | str | None, what: str) -> list[str] | None:
        if labels is None:
            return None
        texts = [labels] * self.size if isinstance(labels, str) else [str(x) for x in labels]
        self._require_count(len(texts), what)
        return texts

    def _require_count(self, count: int, what: str) -> None:
        if count != self.size:
            raise InputError(
                f"{self.owner} has {self.size} components but {count} {what}. Give one for each."
            )

    def require_members(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.size:
            raise InputError(
                f"The prior has shape {shape}, but {self.owner} has {self.size} components. "
                f"Give an array of shape (members, {self.size}), one member a row."
            )
