"""Data read for `predict`: in its own order, with the columns of training, and never stored."""
