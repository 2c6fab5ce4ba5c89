"""Give operators and error laws the forcing's values at their own times, such as a sample size."""

from collections.abc import Mapping

import numpy as np

from dafilter._core.compound_laws import Depending, Mixed
from dafilter._core.error_law import ErrorLaw, law_given
from dafilter._core.forcing import Forcing, known_at
from dafilter._core.model import ForecastModel
from dafilter._core.operator import ObservationOperator, operator_given, takes_parameters
from dafilter._core.parameters import Parameters, knowing
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array


def forcing_of(model: ForecastModel) -> Forcing | None:
    forcing = inner_model(model).forcing
    return forcing if isinstance(forcing, Forcing) else None


def operator_at(
    operator: ObservationOperator, model: ForecastModel, time: float
) -> ObservationOperator:
    """`model` is on the run's clock. The operator is still to be given the parameters."""
    forcing = forcing_of(model)
    if forcing is None or not takes_parameters(operator):
        return operator
    return operator_given(operator, knowing(Parameters({}, set()), known_at(forcing, time)))


def law_at(
    law: ErrorLaw, model: ForecastModel, time: float, spans: Array | None = None
) -> ErrorLaw:
    """The same for an error law. It is the very `law` if that reads no series.

    Values that are over `spans` (p,) get the series' means there, as their operator does.
    """
    forcing = forcing_of(model)
    if forcing is None:
        return law
    read: set[str] = set()
    law_given(law, Parameters(None, read))
    if read.isdisjoint(forcing.series):
        return law
    lengths, kinds = np.unique(
        np.nan_to_num([0.0] if spans is None else spans), return_inverse=True
    )
    if len(lengths) < 2 or not law.independent:
        return _law_knowing(law, known_at(forcing, time, lengths.max(initial=0.0)))
    laws = [
        _law_knowing(law.select(np.flatnonzero(kinds == kind)), known_at(forcing, time, length))
        for kind, length in enumerate(lengths)
    ]
    return Mixed(laws, kinds)


def _law_knowing(law: ErrorLaw, known: Mapping[str, float]) -> ErrorLaw:
    return Depending(lambda parameters: law_given(law, knowing(parameters, known)))
