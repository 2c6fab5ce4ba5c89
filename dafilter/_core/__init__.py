"""The interfaces, and the values that pass through them."""
