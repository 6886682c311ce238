"""Sources of many parts: which files they have, how these are split, and how a part is read."""
