"""What an update's task carries: of x only what has changed, and little of that in the message.

Each worker keeps a copy of the version of x that its last task read (`mirror.py`), and its next
task brings the blocks in which the two differ. For a worker that has the board, large arrays are
named by their places there.

Invariant: a task names the task whose copy it builds on. A worker that has another asks for all of
x, so a lost message or a new worker costs bytes, and never leaves a wrong copy.
"""

import numpy as np

from degas_zmq.engine.algorithm import Schedule
from degas_zmq.engine.board import Board
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Packing
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.roster import Peer
from degas_zmq.engine.versions import Versions


class Packer:
    """One serves one stage."""

    def __init__(self, schedule: Schedule, board: Board | None) -> None:
        self.blocks = schedule.blocks
        self.versions = schedule.versions if schedule.stage.mirrored else None
        self.board = board
        self._copies: dict[bytes, tuple[int, int]] = {}  # by worker: its last task, and the version

    def pack(
        self, peer: Peer, task: int, i: int, version: int, inputs: Arrays
    ) -> tuple[Packing | None, Arrays]:
        """Return what a task for block `i` carries in place of `inputs`, which read `version`.

        The live iterate among the inputs stands for x at that version.
        """
        versions = self.versions
        board = self.board if peer.record.has_board else None
        packing = Packing()
        slots: list[Vector] = []
        sent = []
        for position, array in enumerate(inputs):
            if versions is not None and array is versions.x:
                packing.x_at.append(position)
            elif board is not None and (slot := board.copy_of(array)) is not None:
                packing.placed.append((position, board.place_of(slot), slot.size))
                slots.append(slot)
            else:
                sent.append(array)
        if versions is not None and packing.x_at:
            since, known = self._copies.get(peer.name, (0, 0))
            self._copies[peer.name] = task, version
            changed = versions.differences(known, version) if since else None
            if changed is None:
                sent.insert(0, versions.iterate_at(version))
            else:
                packing.since = since
                sent[:0] = _table(versions, changed, board)
                slots += versions.all_slots()  # its x may have any of them mapped
        if board is not None:
            packing.result_at = board.lease(peer.name, task, self.blocks[i], slots)
        is_plain = not (packing.x_at or packing.placed) and packing.result_at == IN_MESSAGE
        return None if is_plain else packing, tuple(sent)

    def forget(self, worker: bytes) -> None:
        """Have the worker's next task bring all of x."""
        self._copies.pop(worker, None)


def _table(versions: Versions, changed: dict[int, Vector], board: Board | None) -> Arrays:
    """Return the two arrays that `Packing` describes."""
    rows = []
    sent: list[Vector] = []
    for i, values in changed.items():
        place = IN_MESSAGE if board is None else board.place_of(values)
        if place == IN_MESSAGE:
            sent.append(values)
        rows.append((versions.blocks[i].start, versions.blocks[i].stop, place))
    joined = sent[0] if len(sent) == 1 else np.concatenate([np.empty(0), *sent])
    return np.array(rows, np.int64).reshape(-1, 3), joined
