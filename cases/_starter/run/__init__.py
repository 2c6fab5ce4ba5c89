"""A start for `dafilter run`."""
