"""A node's converted shards, which all its processes share.

base                      what every store promises
plain, nameless, named    one in a process's memory, in shared memory, in a scratch folder
finding                   which of them a process uses
budget, disks             how much may be in memory, and where the rest goes
packing                   a shard as a stream, for the master to forward
supply, forwarding        the master's side of the shards
holdings, stamps          a worker's side of them
"""
