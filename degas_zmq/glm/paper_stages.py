"""The paper's operators on a regression. The master and each worker build the same stage."""

import math

import numpy as np

from degas_zmq.engine.fixed_point import OperatorHandler
from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.operator import Operator, Vector, even_slices
from degas_zmq.glm.design import ALL
from degas_zmq.glm.paper_terms import L1Term, Losses, RowsTerm
from degas_zmq.glm.penalty import Penalty
from degas_zmq.operators import BCD, Consensus, ConsensusADMM, ExtendedADMM, PrintedExtendedADMM


class BcdStage:
    """BCD over blocks of features.

    A block of the iterate is its coefficients, then their share of the predictions. The update
    rules are linear, so the two stay consistent, and the master keeps the predictions current by
    adding vectors. A task thus reads only its own columns: 1/m of the data.
    """

    def __init__(self, losses: Losses, params: Params, arrays: Arrays) -> None:
        self.losses, penalty = losses, Penalty.from_arrays(*arrays)
        self.l2 = penalty.l2
        f = RowsTerm(losses, penalty.l2, float(params["lipschitz"] or 0))
        self.bcd = BCD(f, L1Term(penalty), blocks=int(params["blocks"] or 1))

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        (u, z_i), losses, block = arrays, self.losses, self.bcd.blocks[index]
        theta, _ = losses.samples.derivatives(u, ALL)
        gradient = losses.design.rmatvec(losses.columns[block], theta) + self.l2[block] * z_i
        return (self.with_predictions(index, self.bcd.descend(index, z_i, gradient)),)

    def with_predictions(self, i: int, z_i: Vector) -> Vector:
        columns = self.losses.columns[self.bcd.blocks[i]]
        return np.append(z_i, self.losses.design.matvec(columns, z_i))


class AdmmStage(OperatorHandler):
    """The ADMMs over blocks of samples, each block with its own copy of z."""

    def __init__(self, losses: Losses, params: Params, arrays: Arrays) -> None:
        penalty, m = Penalty.from_arrays(*arrays), int(params["blocks"] or 1)
        l2, bound = penalty.l2 / m, float(params.get("lipschitz") or math.inf)
        f = [RowsTerm(losses, l2, bound, rows) for rows in even_slices(losses.design.samples, m)]
        operator: Operator
        if params["method"] == "admm":
            operator = ConsensusADMM(f, L1Term(penalty), step=float(params["step"] or 1))
        else:
            kind = ExtendedADMM if params["method"] == "extended-admm" else PrintedExtendedADMM
            operator = kind(f, [L1Term(penalty, 1 / m)] * m, Consensus(m))
        super().__init__(operator)
