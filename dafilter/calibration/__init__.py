"""Methods and simulators for `dafilter.calibrate`, which finds the posterior of fixed parameters."""

from dafilter.calibration._emulated import EmulatedKME
from dafilter.calibration._esmda import ESMDA
from dafilter.calibration._simulators import EachMember, Program

__all__ = ["ESMDA", "EachMember", "EmulatedKME", "Program"]
