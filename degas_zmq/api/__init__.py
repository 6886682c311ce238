"""Joins a problem to its workers.

solve, regression    the calls from Python, for an operator and for a regression
work, operators      the two kinds of job, and how a user's operator reaches a worker
pools/               who starts the workers, and over which transport
calls                running a master on behalf of a caller
supply, forwarding   the master's side of the shards
holdings, stamps     a worker's side of them
"""
