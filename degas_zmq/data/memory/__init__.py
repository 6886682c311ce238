"""Data that a caller has in Python: data frames, and the partitions of Dask collections."""
