"""Estimators for scikit-learn. Each turns its parameters into a plan for the one solver."""
