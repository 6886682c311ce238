"""Refuses a model of many classes that cannot fit in memory, before any is spent on it.

The readers allow for one coefficient per feature. With classes there are as many for each class,
and the solver keeps some dozens of vectors of that length. The sizes here are measured peaks.
"""

from msgspec import Struct

from degas_zmq.data.limits import FREE_BYTES, check_bytes
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.shards.survey import Summary
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged.model_rows import ROW_BYTES
from degas_zmq.store.budget import IMPORT_BYTES, Budget

JOINT_BYTES = 240  # for each coefficient of a model that has all classes, even a zero
WORKER_BYTES = 110  # the same in each worker process
ACTIVE_BYTES = 900  # more for each that a stage works on
SEPARATE_BYTES = 10  # for each coefficient of models that are fitted one after another
KEPT_BYTES = 100  # for each non-zero of a finished model, with its copies in a checkpoint
PAIR_BYTES = 48  # for each pair of classes, in each process: the flows of the certificate


class Memory(Struct, frozen=True):
    """What the processes of the master's node may hold, and what their shards would take."""

    max_gigabytes: float | None
    processes: int
    shard_bytes: int

    def check(self, plan: Plan, summary: Summary, folds: int) -> None:
        """Raise `InputError`, with the memory that is needed, if the plan's models do not fit."""
        outputs = make_loss(plan.loss, plan.loss_options).outputs
        count = outputs * len(plan.targets)
        size = self._model_bytes(plan, summary, outputs, folds)
        if count == 1 or size <= FREE_BYTES:
            return
        budget = Budget.of(self.max_gigabytes, self.processes)
        size += self.processes * IMPORT_BYTES
        size += min(ROW_BYTES * summary.rows * outputs, budget.work_bytes)
        if self.shard_bytes <= budget.shard_bytes(0):  # more than that go to disk
            size += self.shard_bytes
        what = f"a model of {summary.width:,} features for each of {count:,} classes or targets"
        check_bytes(size, what, ReadOptions(max_gigabytes=self.max_gigabytes))

    def _model_bytes(self, plan: Plan, summary: Summary, outputs: int, folds: int) -> int:
        """Without an L1 penalty, every feature that has an entry is non-zero in every class.

        With one, the non-zeros are taken to be too few to count.
        """
        count = outputs * len(plan.targets)
        active = 0 if all(plan.l1) else count * min(summary.width, summary.entries)
        kept = KEPT_BYTES * active * (1 + folds) * sum(l1 == 0 for l1 in plan.l1)
        if outputs == 1:
            return SEPARATE_BYTES * count * summary.width + kept
        each = JOINT_BYTES + WORKER_BYTES * (self.processes - 1)
        pairs = PAIR_BYTES * self.processes * outputs**2
        return each * outputs * summary.width + ACTIVE_BYTES * active + kept + pairs
