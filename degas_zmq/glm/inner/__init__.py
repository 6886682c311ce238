"""Solvers for the small problems that one worker meets within a stage."""
