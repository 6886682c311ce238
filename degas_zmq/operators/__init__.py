"""The paper's operators, and the parts to build problems from. Give one to `degas_zmq.solve`."""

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
