"""The fast methods: an outer loop of certified stages, each on a working set."""
