"""The calls from Python: `solve` for an operator, and `regression` for the estimators."""
