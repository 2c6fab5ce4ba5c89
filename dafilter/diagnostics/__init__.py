"""Whether a filter worked, from its result alone.

Every function takes the Dataset of a run, and reads it in blocks, so a file may be larger than
memory. They respect weights and gaps. Those that take `burn_in` leave it out, and any free forecast.
"""

from dafilter._support.spelling import suggest_arguments
from dafilter.diagnostics._calibrated import fit_by_group
from dafilter.diagnostics._calibration import coverage, crps, rank_histogram
from dafilter.diagnostics._experiment import observation_statistics
from dafilter.diagnostics._innovations import desroziers, innovation_statistics
from dafilter.diagnostics._leads import scores_by_lead
from dafilter.diagnostics._on_grid import on_grid
from dafilter.diagnostics._skill import divergence_time, effective_size, evidence, rmse_and_spread
from dafilter.diagnostics._verdict import Verdict
from dafilter.diagnostics._verdicts import verdicts
from dafilter.diagnostics._yardsticks import skill

__all__ = [
    "Verdict",
    "coverage",
    "crps",
    "desroziers",
    "divergence_time",
    "effective_size",
    "evidence",
    "fit_by_group",
    "innovation_statistics",
    "observation_statistics",
    "on_grid",
    "rank_histogram",
    "rmse_and_spread",
    "scores_by_lead",
    "skill",
    "verdicts",
]
suggest_arguments(globals(), __all__)
