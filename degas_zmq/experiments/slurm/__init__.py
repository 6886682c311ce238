"""Batch scripts, joined from the shell fragments beside this file, and their submission.

Users keep such scripts, so every command and flag that a fragment has ever used must stay.
"""
