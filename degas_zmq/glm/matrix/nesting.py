"""Finds which categorical columns determine which others.

A column's *parent* is one whose level follows from its own, as a domain does from a site, or each
factor from a cross. It is found from the rows, since a table does not declare it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import Codes, Slab
from degas_zmq.glm.vectors import Indices

GLANCE_ROWS = 2_048  # enough to tell most pairs of columns apart
MOST_PARENTS = 6  # a column that names each row has all others as parents; the widest count

Parents = dict[int, NDArray[np.int32]]  # by the parent's number: its level under each own level


def code_blocks(slab: Slab) -> list[Codes]:
    """Return a block for each categorical column, in the order of the table."""
    return [block for block in slab.blocks if isinstance(block, Codes)]


def find_parents(slabs: Sequence[Slab], categories: Indices) -> list[Parents]:
    """Return each column's parents. `categories` has its first feature and the one after its last.

    A level that none of the slabs has is under the level -1.
    """
    blocks = [code_blocks(slab) for slab in slabs]
    longest = code_blocks(max(slabs, key=lambda slab: slab.rows))
    widths = categories[:, 1] - categories[:, 0]
    widest_first = np.argsort(-widths, kind="stable").tolist()
    found: list[Parents] = [{} for _ in widths]
    for child, parents in enumerate(found):
        for parent in widest_first:
            may_be = parent != child and 1 < widths[parent] <= widths[child]
            if not may_be or len(parents) == MOST_PARENTS:
                continue
            if _codes_above(longest[child], longest[parent], GLANCE_ROWS) is None:
                continue
            pairs = [(own[child], own[parent]) for own in blocks]
            levels = _levels_above(pairs, categories[child], categories[parent, 0])
            if levels is not None:
                parents[parent] = levels
    return found


def _codes_above(child: Codes, parent: Codes, rows: int | None = None) -> Indices | None:
    """Return the parent's code under each code of the child, or None if one has several."""
    own, others = child.codes[:rows].astype(np.intp), parent.codes[:rows]
    above = np.full(len(child.features), -1)
    above[own] = others
    return above if np.array_equal(above[own], others) else None


def _levels_above(
    pairs: list[tuple[Codes, Codes]], child_range: Indices, parent_first: int
) -> NDArray[np.int32] | None:
    """Join `_codes_above` over all slabs, as levels. Return None if they disagree."""
    first, stop = child_range
    levels = np.full(stop - first, -1, np.int32)
    for child, parent in pairs:
        above = _codes_above(child, parent)
        if above is None:
            return None
        features = parent.features[above]
        known = (above >= 0) & (child.features >= 0) & (features >= 0)
        own, theirs = child.features[known] - first, features[known] - parent_first
        earlier = levels[own]
        if ((earlier >= 0) & (earlier != theirs)).any():
            return None
        levels[own] = theirs
    return levels
