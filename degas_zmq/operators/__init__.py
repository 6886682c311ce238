"""The paper's operators, and the parts to build problems from. Give one to `degas_zmq.solve`.

    bcd, admm, extended   the operators of the paper's section 3
    prox, sets            functions known by their proximal maps, and sets by their projections
    smooth, terms         functions known by their gradients
    newton, spectrum      the numerics behind those: proximal maps and Lipschitz constants

Vectors are float64 of shape (n,). Input is checked when a part is built, and no part changes its
arguments or keeps anything of an iterate, so any worker gives the same answer.
"""

from degas_zmq.operators.admm import ConsensusADMM
from degas_zmq.operators.bcd import BCD
from degas_zmq.operators.extended import ExtendedADMM, PrintedExtendedADMM
from degas_zmq.operators.prox import L1, ElasticNet, GroupL2, Prox, SquaredL2
from degas_zmq.operators.sets import (
    Affine,
    Ball,
    Box,
    Consensus,
    ConvexSet,
    NonNegative,
    Polyhedron,
    Simplex,
)
from degas_zmq.operators.smooth import Smooth, SmoothFunction
from degas_zmq.operators.terms import LeastSquares, Logistic, Quadratic

__all__ = [
    "BCD",
    "L1",
    "Affine",
    "Ball",
    "Box",
    "Consensus",
    "ConsensusADMM",
    "ConvexSet",
    "ElasticNet",
    "ExtendedADMM",
    "GroupL2",
    "LeastSquares",
    "Logistic",
    "NonNegative",
    "Polyhedron",
    "PrintedExtendedADMM",
    "Prox",
    "Quadratic",
    "Simplex",
    "Smooth",
    "SmoothFunction",
    "SquaredL2",
]
