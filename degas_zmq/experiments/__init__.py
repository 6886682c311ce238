"""Grids of runs, their reports, and Slurm jobs."""
