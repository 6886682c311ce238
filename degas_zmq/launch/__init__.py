"""Who starts the workers: nobody, this process, an MPI launcher, or Dask.

base                         the interface that all of them have
inline, zmq, mpi, dask/      the launchers
local                        the choice among them
calls                        what a Python caller sees of a master
work, operators              the two kinds of job, and how a user's operator reaches a worker

A transport whose workers this process starts is a module here, named as in `Settings.transport`.
Its `POOL` is a `Pool` that takes the arguments of `ZmqPool`.
"""
