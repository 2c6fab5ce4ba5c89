"""Where things lie: spaces, grids, distances, and random fields on them."""
