"""Estimators for scikit-learn. Each turns its parameters into a spec for `model/` to fit.

A pickle names an estimator's module and holds its attributes, so neither may move or be renamed. A
parameter that an older pickle lacks falls back to the class's default.
"""
