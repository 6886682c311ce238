"""The calls from Python that find the fixed point of an operator."""
