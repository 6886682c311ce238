"""Keeping the shards on the nodes. A job without shards uses none of this.

locations   where the shards are
placement   where they should be, with `units`, `assignment` and `lag`
chores      the tasks that move them there, which a worker's `loader` carries out
manager     when to plan again; the master talks to this alone
"""
