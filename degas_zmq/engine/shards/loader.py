"""The worker's side of chores: it loads, receives and drops shards for its node.

Chores take effect in the order of their ids, each at most once. `messages.py` has their arrays.
"""

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.holdings import Absent, Bytes, Holdings, digest_of


class Loader:
    """One serves one master."""

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings
        self._last = 0  # the id of the latest chore
        self._awaited: tuple[int, int] | None = None  # the shard and offset of the next chunk

    def inventory(self) -> m.Arrays:
        reports = ((shard, self.holdings.report(shard)) for shard in self.holdings.held())
        digests = {shard: digest_of(report) for shard, report in reports if report is not None}
        return np.array(list(digests), np.int64), np.array(list(digests.values()), np.int64)

    def carry_out(self, task: m.Task, arrays: m.Arrays) -> list[m.Packet]:
        """A chore that was repeated or overtaken is passed over: it might undo a later one."""
        if task.id <= self._last:
            return []
        self._last = task.id
        holdings, shard = self.holdings, task.index
        if task.operation == m.DROP:
            for dropped in arrays[0].tolist():
                holdings.drop(dropped)
            return [(m.Stored(task.session, task.id), ())]
        wants_report = arrays[0][0]
        report = holdings.report(shard)
        offset = 0
        if report is None:
            if task.operation == m.RECEIVE:
                offset = self._receive(shard, int(arrays[0][1]), arrays[1])
            elif arrays[0][1]:  # only its report was wanted, and this node may be unable to read it
                raise Absent(shard)
            else:
                holdings.load(shard)
            report = holdings.report(shard)
        if report is None:
            return [(m.Stored(task.session, task.id, offset=offset), ())]
        sent = (np.frombuffer(report, np.uint8),) if wants_report else ()
        return [(m.Stored(task.session, task.id, digest_of(report)), sent)]

    def _receive(self, shard: int, offset: int, chunk: Bytes) -> int:
        """Returns the offset that is wanted next."""
        awaited = self._awaited
        self._awaited = None  # so that an error abandons the shard
        if offset == 0 or awaited == (shard, offset):
            self.holdings.receive(shard, offset, chunk)
            awaited = (shard, offset + chunk.size)
        if awaited is None or awaited[0] != shard or self.holdings.report(shard) is not None:
            return 0
        self._awaited = awaited
        return awaited[1]
