"""Collectors, which turn each cycle into rows of the result, and their writer."""
