"""Shortcuts along a path of penalties, on which many models share a pass over the data."""
