"""A learned correction of a model's error, and how it acts in a forecast."""
