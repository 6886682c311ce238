"""Batch scripts, joined from the shell fragments beside this file, and their submission."""
