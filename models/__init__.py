"""The bundled forecast models, and adapters for inherited ones."""

from dafilter._support.spelling import suggest_arguments
from dafilter.models._bmi import BMIModel
from dafilter.models._external import ExternalModel
from dafilter.models._groundwater import Groundwater, Heads
from dafilter.models._kuramoto_sivashinsky import KuramotoSivashinsky
from dafilter.models._linear import LinearModel
from dafilter.models._lorenz import Lorenz63, Lorenz96
from dafilter.models._lotka_volterra import LotkaVolterra
from dafilter.models._quasi_geostrophic import QuasiGeostrophic

__all__ = [
    "BMIModel",
    "ExternalModel",
    "Groundwater",
    "Heads",
    "KuramotoSivashinsky",
    "LinearModel",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
    "QuasiGeostrophic",
]
suggest_arguments(globals(), __all__)
