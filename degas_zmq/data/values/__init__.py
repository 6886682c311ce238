"""Numbers and words as the readers hand them on: checked, and as narrow as they can be.

Nothing here knows of a file format or of a table.
"""
