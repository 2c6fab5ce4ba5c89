"""Forecasts beyond the observations that have been used: what they give, and how they turn out."""
