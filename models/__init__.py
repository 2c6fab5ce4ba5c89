"""The bundled forecast models."""

from dafilter.models._linear import LinearModel
from dafilter.models._lorenz import Lorenz63, Lorenz96

__all__ = ["LinearModel", "Lorenz63", "Lorenz96"]
