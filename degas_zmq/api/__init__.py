"""The calls that solve an operator from Python."""
