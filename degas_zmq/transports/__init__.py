"""What carries the engine's messages: ZeroMQ, MPI, a simulator, or plain calls."""
