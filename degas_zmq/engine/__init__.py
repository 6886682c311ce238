"""The master and the worker as state machines: no sockets, no clock, no files.

    algorithm, rules      Algorithm 1, and its variants ARock and relaxation
    operator, program     what a user and a method write against
    messages              the protocol
    master, worker        its two ends
    commands, dispatch    a method's command becomes tasks, which are redone if they are lost
    sampling              which block is next
    rounds, window,       other orders of the updates
      scattered
    sweep                 the pieces of a sweep
    roster, quorum        the workers, and the wait for them
    holdings, shards/     the data: what a node must store, and where each shard should be
    packing, mirror       tasks that carry only what changed: the master's side, and the worker's
    versions              the iterate's past, which those and the window need
    board, guarded        the shared memory that they use, where there is some
    fixed_point           the method for a user's operator
    measurement,          its measurements: the master's side, and the worker's
      evaluation
    cadence, forecast,    when to measure
      moves
    fingerprints          whether two operators are the same

Given the same messages at the same times, the master does the same. So sets are kept as dicts,
whose order does not depend on addresses, and the simulator replays a seed exactly.
"""
