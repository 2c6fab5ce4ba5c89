"""Results and checkpoints on disk. The formats are described in docs/reference/stored-formats.md."""
