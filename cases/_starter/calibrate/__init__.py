"""A start for `dafilter calibrate`."""
