"""One update: all that wraps an analysis step."""
