"""The files that `dafilter new` writes."""
