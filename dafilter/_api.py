"""The public names of the top-level package."""

from dafilter._analysis.block_step import BlockStep
from dafilter._analysis.preparation import Predictions, Preparation
from dafilter._analysis.within import update
from dafilter._casefile.calibration import calibrate_case
from dafilter._casefile.case import run_case
from dafilter._casefile.sweep import sweep
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw
from dafilter._core.forcing import Forcing
from dafilter._core.likelihood import Likelihood
from dafilter._core.model import ForecastModel
from dafilter._core.operator import ObservationOperator
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._driver.assimilate import assimilate
from dafilter._driver.cycle import Cycle
from dafilter._driver.priors import gaussian_ensemble
from dafilter._driver.twin import Twin, simulate
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._forecasting.correction.corrected import Corrected
from dafilter._forecasting.member_model import MemberModel
from dafilter._forecasting.ode import ODEModel
from dafilter._geometry.space import Space
from dafilter._localisation.domains import LocalDomains
from dafilter._offline.datasets import analyse
from dafilter._report.export import export
from dafilter._report.report import report
from dafilter._series.observations import Observations
from dafilter._state.estimation import Estimating
from dafilter._storage.output import open_run
from dafilter._support.errors import (
    DafilterError,
    DafilterWarning,
    DivergenceError,
    InputError,
    ModelError,
    StorageError,
)
from dafilter._support.spelling import suggest_arguments
from dafilter._tuning.auto import local_domains
from dafilter.calibration._calibrate import calibrate

__all__ = [
    "AdditiveNoiseModel",
    "Analysis",
    "AnalysisStep",
    "BlockStep",
    "Corrected",
    "Cycle",
    "DafilterError",
    "DafilterWarning",
    "DivergenceError",
    "Ensemble",
    "ErrorLaw",
    "Estimating",
    "Forcing",
    "ForecastModel",
    "InputError",
    "Likelihood",
    "LocalDomains",
    "MemberModel",
    "ModelError",
    "ODEModel",
    "ObservationOperator",
    "Observations",
    "Predictions",
    "Preparation",
    "Space",
    "StorageError",
    "Twin",
    "analyse",
    "assimilate",
    "calibrate",
    "calibrate_case",
    "export",
    "gaussian_ensemble",
    "local_domains",
    "open_run",
    "report",
    "run_case",
    "simulate",
    "sweep",
    "update",
]
suggest_arguments(globals(), __all__, "dafilter")
