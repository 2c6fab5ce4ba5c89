"""The bundled analysis steps."""

from dafilter.filters._eakf import EAKF
from dafilter.filters._enkf import EnKF
from dafilter.filters._etkf import ETKF
from dafilter.filters._kmed import KAKMED, KMED
from dafilter.filters._mpf import MPF
from dafilter.filters._tempered_sir import TemperedSIR

__all__ = ["EAKF", "ETKF", "KAKMED", "KMED", "MPF", "EnKF", "TemperedSIR"]
