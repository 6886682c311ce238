"""A node's converted shards, which all its processes share."""
