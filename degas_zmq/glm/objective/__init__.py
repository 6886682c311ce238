"""The objective: losses, the penalty, and the certificate of a model."""
