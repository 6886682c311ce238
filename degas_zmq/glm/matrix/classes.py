"""Presents the data as a linear map for a model with several outputs, such as one per class.

Coordinate `j·outputs + k` is the coefficient of column j in output k. Predictions and slopes have
the shape (outputs, n).
"""

from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import TINY, Loss
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.gram import LEAST_PANEL_ROWS, PANEL_VALUES
from degas_zmq.glm.shares import GOLDEN
from degas_zmq.glm.vectors import Indices


class ClassDesign(Design):
    """Has the products of a `Design`, but not what coordinate descent needs of one.

    `base` is the design of the distinct features. Coordinate c is its column `place[c]`, and adds
    to the output `output[c]`.
    """

    def __init__(self, width: int, columns: Indices, scaling: Scaling, outputs: int) -> None:
        self.width = width
        self.columns = columns
        self.count = len(columns)
        self.scaling = scaling
        self.outputs = outputs
        features, self.output = np.divmod(columns, outputs)
        distinct, firsts, self.place = np.unique(features, return_index=True, return_inverse=True)
        self.base = Design(width, distinct, replace(scaling[firsts], scale=np.ones(len(distinct))))

    def __getitem__(self, chosen: Indices | slice) -> "ClassDesign":
        return ClassDesign(self.width, self.columns[chosen], self.scaling[chosen], self.outputs)

    def rescaled(self, **fields: Any) -> "ClassDesign":
        return ClassDesign(self.width, self.columns, replace(self.scaling, **fields), self.outputs)

    def matvec(self, chunk: Chunk, w: Vector, offsets: Vector | None = None) -> Vector:
        """Return the predictions `A w + offsets`, (outputs, n), for w of shape (count,)."""
        rows = np.zeros((self.outputs, self.base.count))
        rows[self.output, self.place] = w * self.scaling.scale
        out = np.zeros((self.outputs, chunk.rows))
        for k in np.flatnonzero(rows.any(axis=1)):
            out[k] = self.base.matvec(chunk, rows[k])
        return out if offsets is None else out + offsets

    def rmatvec(self, chunk: Chunk, v: Vector) -> Vector:
        """Return `Aᵀv`: (count,) for v of shape (outputs, n), and a row for each of several v."""
        products = self.base.rmatvec(chunk, v.reshape(-1, chunk.rows)).reshape(*v.shape[:-1], -1)
        return np.asarray(products[..., self.output, self.place] * self.scaling.scale)

    def squares(self, chunk: Chunk, h: Vector) -> Vector:
        """Return `Σ_i h[k, i]·a_i²` for each coordinate's column a and output k."""
        squares = np.array([self.base.squares(chunk, row) for row in h])
        return np.asarray(squares[self.output, self.place] * self.scaling.scale**2)

    def gather(
        self, chunk: Chunk, picked: Indices, factors: Vector, out: NDArray[Any], at: int = 0
    ) -> None:
        """Write each coordinate's column, in rows `picked` and times `factors`, from column `at`.

        `out` has a row for each coordinate, whatever its output.
        """
        panel = np.empty((self.base.count, len(picked)))
        self.base.gather(chunk, picked, factors, panel)
        target = out[: self.count, at : at + len(picked)]
        np.multiply(panel[self.place], self.scaling.scale[:, None], out=target)


class ClassGram:
    """The Hessian of a softmax: `Σ a aᵀ ⊗ (diag(h) − h hᵀ / Σh)`, for h of shape (outputs, n)."""

    def __init__(self, design: Design, loss: Loss) -> None:
        assert isinstance(design, ClassDesign)
        self.design = design
        self.loss = loss
        self.members = [np.flatnonzero(design.output == k) for k in range(design.outputs)]
        self.across = np.zeros((design.count, design.count))
        self.within = [np.zeros((len(own), len(own))) for own in self.members]
        self.pairs: dict[tuple[int, int], tuple[Design, Vector]] = {}  # the Gram of their columns

    def add(self, chunk: Chunk, h: Vector) -> None:
        """Add the exact Hessian of a chunk's samples."""
        design = self.design
        mass = h.sum(axis=0)
        counting = np.flatnonzero(mass)
        height = max(PANEL_VALUES // max(design.count, 1), LEAST_PANEL_ROWS)
        for top in range(0, len(counting), height):
            picked = counting[top : top + height]
            panel = np.empty((design.count, len(picked)))
            design.gather(chunk, picked, np.ones(len(picked)), panel)
            roots = np.sqrt(self.loss.diagonal(h[:, picked]))
            for own, root, block in zip(self.members, roots, self.within, strict=True):
                part = panel[own] * root
                block += part @ part.T
            panel *= (h[:, picked] / np.sqrt(np.maximum(mass[picked], TINY)))[design.output]
            self.across -= panel @ panel.T

    def add_pairs(self, chunk: Chunk, h: Vector, drawn: Vector) -> None:
        """Add an estimate, from weights `drawn` of h's shape that are on average its diagonal.

        A sample's matrix is the sum over pairs of outputs of `h_k h_l / Σh · (e_k − e_l)²`. Each
        drawn output gets one partner, in proportion to h. A pair has few of the columns, so it
        costs much less than a whole sample.
        """
        outputs = len(h)
        own, rows = np.nonzero(drawn)
        chances = h[:, rows]
        chances[own, np.arange(len(own))] = 0.0
        limits = np.cumsum(chances, axis=0)
        lots = np.arange(1, len(own) + 1) * GOLDEN % 1 * limits[-1]
        partner = np.minimum((limits <= lots).sum(axis=0), outputs - 1)
        pairs = np.minimum(own, partner) * outputs + np.maximum(own, partner)
        keys, places = np.unique(pairs * chunk.rows + rows, return_inverse=True)
        roots = np.sqrt(np.bincount(places, drawn[own, rows] * (own != partner)) / 2)
        pairs, rows = np.divmod(keys, chunk.rows)
        distinct, firsts = np.unique(pairs, return_index=True)
        for pair, first, last in zip(distinct, firsts, [*firsts[1:], len(rows)], strict=True):
            one, other = divmod(int(pair), outputs)
            self._add_pair(chunk, one, other, rows[first:last], roots[first:last])

    def _add_pair(self, chunk: Chunk, one: int, other: int, rows: Indices, roots: Vector) -> None:
        """Add `rows`, weighted by `roots²`, to the Gram matrix of two outputs' columns."""
        if one == other:  # all the rest had no chance
            return
        if (one, other) not in self.pairs:
            both = np.append(self.members[one], self.members[other])
            self.pairs[one, other] = self.design[both], np.zeros((len(both), len(both)))
        design, total = self.pairs[one, other]
        panel = np.empty((design.count, len(rows)))
        design.gather(chunk, rows, roots, panel)
        total += panel @ panel.T

    def total(self) -> Vector:
        """Return the Hessian, (count, count). Call it once, since it adds the pairs in place.

        An output's own block is summed apart, since the difference of the two terms would cancel.
        """
        for (one, other), (_, total) in self.pairs.items():
            count = len(self.members[one])
            self.within[one] += total[:count, :count]
            self.within[other] += total[count:, count:]
            self.across[np.ix_(self.members[one], self.members[other])] -= total[:count, count:]
            self.across[np.ix_(self.members[other], self.members[one])] -= total[count:, :count]
        for own, block in zip(self.members, self.within, strict=True):
            self.across[np.ix_(own, own)] = block
        return self.across
