"""A run on disk: its configuration, folder, checkpoints and results."""
