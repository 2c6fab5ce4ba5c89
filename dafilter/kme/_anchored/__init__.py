"""The numerics of AnchoredKME, the default filter."""
