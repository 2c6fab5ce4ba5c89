"""The interfaces, and nothing else."""
