"""A regression as a run: its labels, folds and path, the model file, and prediction."""
