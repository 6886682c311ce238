"""From batches of rows to the slabs of data/slabs.py.

A `Converter` packs one shard and reports what it met. The master's `Survey` merges the reports,
and its `Settlement` tells each worker what the levels, gaps and labels of its slabs stand for.
"""
