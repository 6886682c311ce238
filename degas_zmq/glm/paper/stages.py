"""Builds the paper's operators for a regression, and runs their updates on a worker.

The master and each worker build the same operator from one `Setup`. Only a worker's copy can read
the data; the master's gives the blocks and the step.
"""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from degas_zmq.engine.evaluation import OperatorHandler
from degas_zmq.engine.messages import UPDATE, Arrays
from degas_zmq.engine.operator import Operator, Vector
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.paper.terms import L1Term, Losses, RowsTerm
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Host, Setup, SweepTask
from degas_zmq.operators import BCD, Consensus, ConsensusADMM, ExtendedADMM, PrintedExtendedADMM


class BcdSetup(Setup):
    """What a worker needs to run block coordinate descent."""

    kind: ClassVar[str] = "bcd"
    whole: Share
    penalty: Penalty
    blocks: int | list[int]  # their number, or their sizes
    lipschitz: float

    def operator(self) -> BCD:
        f = RowsTerm(None, self.penalty.l2, self.lipschitz)
        return BCD(f, L1Term(self.penalty), blocks=self.blocks)

    def build(self, parent: Any) -> "BcdStage":
        return BcdStage(self, parent)


class BcdStage(Host):
    """BCD over blocks of features.

    A block of the iterate is its coefficients, then their share of the predictions. The update
    rules are linear, so the two stay consistent, and the master keeps the predictions current by
    adding vectors. A task thus reads only its own columns: 1/m of the data.
    """

    def __init__(self, setup: BcdSetup, losses: Losses) -> None:
        self.samples = losses.samples
        self.batch = losses.batch(setup.whole)
        self.l2 = setup.penalty.l2
        self.bcd = setup.operator()
        self.designs = [losses.design[block] for block in self.bcd.blocks]

    def update(self, block: int, arrays: Arrays) -> Arrays:
        """Return a block's next value, from all blocks' predictions u and its coefficients."""
        u, z_i = arrays
        u = u.reshape(-1, len(self.batch.y)) if self.samples.loss.joint else u
        theta, _ = self.samples.derivatives(self.batch.shifted(u), self.batch)
        gradient = self.designs[block].rmatvec(self.batch.chunk, theta)
        gradient += self.l2[self.bcd.blocks[block]] * z_i
        return (self.with_predictions(block, self.bcd.descend(block, z_i, gradient)),)

    def with_predictions(self, i: int, z_i: Vector) -> Vector:
        """Return block i of the iterate: `z_i`, followed by the flattened `A_i z_i`."""
        return np.append(z_i, self.designs[i].matvec(self.batch.chunk, z_i))


class BlockPredictions(SweepTask):
    """The iterate of `BcdStage` that has the coefficients z."""

    operation: ClassVar[str] = "predictions"
    z: Vector

    def run(self, host: BcdStage, share: Share) -> Arrays:
        blocks = enumerate(host.bcd.blocks)
        return (np.concatenate([host.with_predictions(i, self.z[block]) for i, block in blocks]),)


class AdmmSetup(Setup):
    """The ADMMs over blocks of samples, each block with its own copy of z."""

    kind: ClassVar[str] = "admm"
    method: str
    whole: Share
    penalty: Penalty
    blocks: int
    step: float  # of `admm`; the others take theirs from `lipschitz`
    lipschitz: float = math.inf  # of each block

    def operator(self, losses: Losses | None = None) -> Operator:
        """Return the method's operator. The master, which has no data, gives no `losses`."""
        m, penalty = self.blocks, self.penalty
        models = [
            None if losses is None else partial(losses.model, share)
            for share in self.whole.split(m)
        ]
        f = [RowsTerm(model, penalty.l2 / m, self.lipschitz) for model in models]
        if self.method == "admm":
            return ConsensusADMM(f, L1Term(penalty), step=self.step)
        kind = ExtendedADMM if self.method == "extended-admm" else PrintedExtendedADMM
        return kind(f, [L1Term(penalty, 1 / m)] * m, Consensus(m))

    def build(self, parent: Any) -> "AdmmStage":
        return AdmmStage(self.operator(parent))


class AdmmStage(Host):
    """A worker's side of an ADMM, which leaves each update to the operator."""

    def __init__(self, operator: Operator) -> None:
        self.handler = OperatorHandler(operator)

    def update(self, block: int, arrays: Arrays) -> Arrays:
        return self.handler.run(UPDATE, block, arrays)
