"""The master and the worker as state machines: no sockets, no clock, no files."""
