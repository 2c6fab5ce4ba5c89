"""A start for `dafilter analyse`."""
