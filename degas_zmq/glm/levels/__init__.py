"""A solver that takes a whole categorical column at a time. docs/methods.md explains it."""
