"""Lasso, elastic net and logistic regression: losses, the duality gap, and the methods."""
