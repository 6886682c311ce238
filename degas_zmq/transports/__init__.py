"""What carries the engine's messages: ZeroMQ, MPI, a simulator, or plain calls.

A transport is a `MasterChannel` (`serving.py`) and a `WorkerChannel` (`working.py`), which carry
the bytes of `wire.py`. It may lose, repeat or reorder them; the engine recovers.
"""
