"""Local domains, and the observations that reach each of them."""
