"""Compiled array code that knows no model or filter."""
