"""A simulator that checks the master's promises, by the messages and its public record alone."""

import hashlib
from collections import Counter

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.holdings import MAX_FORWARDED
from degas_zmq.engine.shards.blocks import BlockSupply
from degas_zmq.transports import wire
from degas_zmq.transports.simulated import Simulator
from tests.faults.cases import check


class Audited(Simulator):
    """Checks every message that reaches the master against what the master then does."""

    def __init__(self, seed, network):
        super().__init__(seed, network)
        self.updates = {}  # (session, task): the stage, and the version of x that it reads
        self.answered = set()
        self.spoiled = set()  # tasks whose result on the board is not finite
        self.fresh = Counter()  # by session: first, finite results of update tasks
        self.history = []  # every message to the master, for replays
        self.digest = hashlib.blake2b(digest_size=8)

    def _carry(self, process, packet, deliver):
        task = packet[0]
        if isinstance(task, m.Task) and task.operation == m.UPDATE:
            self.updates[task.session, task.id] = self.master.record.stages, self._version_of(task)
        super()._carry(process, packet, deliver)

    def arrive(self, name, data):
        self.history.append((name, data))
        self.digest.update(b"%a %b %b" % (self.now, name, data))
        master = self.master
        if master is None:
            return
        message, arrays = wire.decode(data)
        record = master.record
        stage, updates, delays = record.stages, record.updates, dict(record.delays)
        discarded = record.dropped + record.refused
        key = (message.session, message.task) if isinstance(message, m.Reply) else None
        usable = key in self.updates and key not in self.answered and key[0] == master.session
        usable = usable and (np.isfinite(arrays[0]).all() if arrays else key not in self.spoiled)
        self.answered.add(key)
        self.fresh[master.session] += usable
        master.receive(name, message, arrays, self.now)
        if record.updates != updates:
            check(usable, "a repeated, foreign or non-finite result was applied")
            check(self.updates[key][0] == stage, "a result of an earlier stage was applied")
            delay = updates - self.updates[key][1]
            check(record.delays[delay] > delays.get(delay, 0), "a delay was misreported")
            applied = record.updates - record.resumed_at
            check(applied <= self.fresh[master.session], "an update was applied twice")
        if usable and record.dropped + record.refused == discarded:
            self._accepted(key)
        self._after_master()
        held = len(master.dispatch.pending) + len(master.dispatch.redo)
        check(held <= 4 * len(self.processes) + 8, "the master's queues grow")
        if master.shard_manager is not None and master.status is None:
            self._audit_shards(master)

    def _version_of(self, task):
        """Return the version of x that an update must read, as it is handed out."""
        return self.master.record.updates

    def _accepted(self, key):
        """Learn that the master has kept an update's result, to apply it now or later."""

    def _audit_shards(self, master):
        supply = master.work.supply
        if not isinstance(supply, BlockSupply):
            check(len(supply.staged) <= MAX_FORWARDED, "the master hoards shards")
        if master.started_at is not None:
            check(master.record.shards_loaded == master.record.shards, "solving began too soon")
