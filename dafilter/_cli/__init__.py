"""The `dafilter` command."""
