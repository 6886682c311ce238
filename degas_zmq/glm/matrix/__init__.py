"""A node's shards as a matrix: which rows a task covers, and products with chosen columns."""
