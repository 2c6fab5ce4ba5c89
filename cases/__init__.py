"""Bundled case files, their data, and example scripts."""
