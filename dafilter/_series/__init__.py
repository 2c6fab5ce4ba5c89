"""A series of observations through time."""
