"""The forms in which a step is shown a likelihood."""
