"""One analysis of fields that a model has written, with no model to run."""
