"""The operators of the paper, on a regression."""
