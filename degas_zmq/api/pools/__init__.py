"""Who starts the workers: nobody, this process, an MPI launcher, or Dask.

A transport whose workers this process starts is a module here, named as in `Settings.transport`.
Its `POOL` is a `Pool` that takes the arguments of `ZmqPool`.
"""
