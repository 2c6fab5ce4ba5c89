"""Going on from a stored run."""
