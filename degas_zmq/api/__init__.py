"""Joins a problem to a transport."""
