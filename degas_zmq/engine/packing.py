"""What an update's task carries: of x only what has changed, and little of that in the message.

Each worker keeps a copy of the version of x that its last task read (`mirror.py`), and its next
task brings the blocks in which the two differ. For a worker that has the board, large arrays are
named by their places there.

Invariant: a task names the task whose copy it builds on. A worker that has another asks for all of
x, so a lost message or a new worker costs bytes, and never leaves a wrong copy.
"""

import numpy as np

from degas_zmq.engine.algorithm import Reading, Schedule
from degas_zmq.engine.board import Board
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Packing
from degas_zmq.engine.nodes import Peer
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.versions import Versions


class TaskPacker:
    """One serves one stage."""

    def __init__(self, schedule: Schedule, board: Board | None) -> None:
        self.blocks = schedule.blocks
        self.versions = schedule.versions if schedule.stage.mirrored else None
        self.wants_moves = schedule.stage.moves is not None
        self.board = board
        self._copies: dict[bytes, tuple[int, int]] = {}  # by worker: its last task, and the version

    def pack(
        self, peer: Peer, i: int, task: int, reading: Reading, slots: list[Vector]
    ) -> tuple[Packing | None, Arrays]:
        """Return what a task for block `i` carries. It also reads `slots`, by its contexts.

        The live iterate among its inputs stands for x at the version that it reads.
        """
        arrays, _, version = reading
        versions = self.versions
        board = self.board if peer.record.has_board else None
        packing = Packing()
        if versions is not None:
            packing.x_at = [n for n, array in enumerate(arrays) if array is versions.x]
        if versions is not None and packing.x_at:
            others = [array for array in arrays if array is not versions.x]
            packing.move_from = self.blocks[i].start if self.wants_moves else None
            since, known = self._copies.get(peer.name, (0, 0))
            self._copies[peer.name] = task, version
            changed = versions.differences(known, version) if since else None
            if changed is None:
                arrays = (versions.iterate_at(version), *others)
            else:
                packing.since = since
                arrays = (*_table(versions, changed, board), *others)
                slots = slots + versions.all_slots()  # its x may have any of them mapped
        if board is not None:
            packing.placed, own_slots, arrays = board.place(arrays)
            packing.result_at = board.lease(peer.name, task, slots + own_slots, self.blocks[i])
        is_plain = not (packing.x_at or packing.placed) and packing.result_at == IN_MESSAGE
        return None if is_plain else packing, arrays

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
