"""Errors, arguments, names, units and time. No numerics."""
