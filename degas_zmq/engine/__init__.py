"""The master and the worker as state machines: no sockets, no clock, no files.

    algorithm, rules      Algorithm 1, and its variants ARock and relaxation
    operator, program     what a user and a method write against
    messages              the protocol
    master, worker        its two ends
    commands, dispatch    a method's command becomes tasks, which are redone if they are lost
    schedule, scattered   other orders of the blocks
    sweep                 the pieces of a sweep
    roster, quorum        the workers, and the wait for them
    holdings, shards/     the data: what a node must store, and where each shard should be

Given the same messages at the same times, the master does the same. So sets are kept as dicts,
whose order does not depend on addresses, and the simulator replays a seed exactly.
"""
