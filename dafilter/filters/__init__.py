"""The bundled analysis steps."""

from dafilter._support.spelling import suggest_arguments
from dafilter.filters._anchored import AnchoredKME
from dafilter.filters._denkf import DEnKF
from dafilter.filters._eakf import EAKF
from dafilter.filters._enkf import EnKF
from dafilter.filters._enkf_n import EnKFN
from dafilter.filters._enoi import EnOI
from dafilter.filters._etkf import ETKF
from dafilter.filters._ienkf import IEnKF, IEnKS
from dafilter.filters._kmed import KAKMED, KMED
from dafilter.filters._letkf import LETKF
from dafilter.filters._mpf import MPF
from dafilter.filters._open_loop import OpenLoop
from dafilter.filters._particle import ParticleFilter
from dafilter.filters._rhf import RHF
from dafilter.filters._tempered_sir import TemperedSIR

__all__ = [
    "EAKF",
    "ETKF",
    "KAKMED",
    "KMED",
    "LETKF",
    "MPF",
    "RHF",
    "AnchoredKME",
    "DEnKF",
    "EnKF",
    "EnKFN",
    "EnOI",
    "IEnKF",
    "IEnKS",
    "OpenLoop",
    "ParticleFilter",
    "TemperedSIR",
]
suggest_arguments(globals(), __all__)
