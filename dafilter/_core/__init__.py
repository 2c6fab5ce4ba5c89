"""The interfaces and the small shared tools that every other layer builds on."""
