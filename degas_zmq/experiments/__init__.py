"""Grids of runs, their reports, and Slurm jobs.

grid.py lists the runs, runner.py works through them, and launchers.py starts each. outcomes.py
reads runs back, for summary.py, plots.py and report.py. A report needs only the runs' folders.
"""
