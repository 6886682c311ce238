"""The protocol over ZeroMQ: the sockets, their addresses, and how many a master can hold."""
