"""What a model's own files mean: where their cells lie, and what can be observed of them."""

from dafilter._support.spelling import suggest_arguments
from dafilter.formats._format import Format
from dafilter.formats._mom6 import MOM6
from dafilter.formats._mpas import MPAS
from dafilter.formats._nemo import NEMO
from dafilter.formats._roms import ROMS
from dafilter.formats._wrf import WRF

__all__ = ["MOM6", "MPAS", "NEMO", "ROMS", "WRF", "Format"]
suggest_arguments(globals(), __all__)
