"""Observation operators and error laws."""

from dafilter._core.operator import Function
from dafilter.observations._gaussian import Gaussian
from dafilter.observations._operators import Identity, Linear, Subset

__all__ = ["Function", "Gaussian", "Identity", "Linear", "Subset"]
