"""Observation operators, error laws and file readers."""

from dafilter._core.compound_laws import Periodic
from dafilter._core.operator import Function, Stack
from dafilter._likelihoods.censored import Censored
from dafilter._support.spelling import suggest_arguments
from dafilter.observations._gaussian import Gaussian
from dafilter.observations._interpolate import Interpolate
from dafilter.observations._laws import (
    Binomial,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from dafilter.observations._merge import merge
from dafilter.observations._on_model import Named
from dafilter.observations._operators import Identity, Linear, Subset
from dafilter.observations._read import read_ensemble, read_forcing, read_observations
from dafilter.observations._serial import AR1

__all__ = [
    "AR1",
    "Binomial",
    "Censored",
    "Function",
    "Gaussian",
    "Identity",
    "Interpolate",
    "Laplace",
    "Linear",
    "LogNormal",
    "Named",
    "NegativeBinomial",
    "Periodic",
    "Poisson",
    "Stack",
    "StudentT",
    "Subset",
    "merge",
    "read_ensemble",
    "read_forcing",
    "read_observations",
]
suggest_arguments(globals(), __all__)
