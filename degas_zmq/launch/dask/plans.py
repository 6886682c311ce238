"""Chooses how Dask computes collections, so that their rows come in one and the same order.

A frame has several plans. Dask's optimiser reads fewer and larger partitions when fewer columns
are selected, and a later merge, shuffle or sort then orders the rows differently. So `frame[names]`
and `frame.y` may disagree when each is computed alone. An array's plan is fixed when it is made.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from degas_zmq.errors import InputError
from degas_zmq.launch.dask import graphs, is_collection
from degas_zmq.launch.dask.graphs import Reordering


class Plan(Struct, frozen=True):
    """One way to compute a collection."""

    graph: Any
    parts: list[Any]  # a key or a task for each run of rows
    lengths: list[int] | None  # of the runs, if they are known
    reorderings: frozenset[Reordering]

    @property
    def outline(self) -> list[tuple[str, int]]:
        """What two plans have in common if they shuffle the same rows in the same way."""
        return sorted((each.kind, each.partitions) for each in self.reorderings)

    def has(self, *kinds: str) -> bool:
        return any(each.kind in kinds for each in self.reorderings)


def is_frame(value: Any) -> bool:
    return is_collection(value) and hasattr(type(value), "divisions")


def check_whole(frame: Any) -> None:
    """Refuse a frame that was persisted in fewer partitions than it declares."""
    from dask.dataframe.dask_expr.io.io import FromGraph

    for each in frame.expr.walk():
        if isinstance(each, FromGraph) and len(each.operand("keys")) < each.npartitions:
            raise InputError(
                "a persisted frame lacks some of its partitions, which happens when Dask persists "
                "only some columns of Parquet files; persist the whole frame, and then select"
            )


def are_aligned(X: Any, others: Sequence[Any]) -> bool:
    """Tell whether all are taken from the same partitions of one frame."""
    if not all(map(is_frame, (X, *others))):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return all(are_co_aligned(X.expr, other.expr) for other in others)


def joint_plan(mapped: Any) -> Plan | None:
    """Plan a `map_partitions` of aligned frames, optimised as far as leaves them aligned.

    Optimised as one, their file is read once, and only the columns that are needed. Returns
    None if they only seemed aligned.
    """
    for prepare in _optimised, _simplified:
        expression = prepare(mapped.expr)
        if len(set(map(_dealing, expression.dependencies()))) == 1:
            return _frame_plan(expression.fuse())
    expression = _as_written(mapped.expr)
    if len({each.npartitions for each in expression.dependencies()}) > 1:
        return None
    return _frame_plan(expression)


def separate_plans(collections: Sequence[Any]) -> list[Plan]:
    """Plan each collection, in the first of the frames' ways in which they agree best."""
    arrays = {k: _array_plan(each) for k, each in enumerate(collections) if not is_frame(each)}
    candidates = []
    ways = [_optimised, _simplified, _as_written]
    if any(plan.reorderings for plan in arrays.values()):
        ways.append(_as_computed)
    for prepare in ways:
        plans = [
            arrays.get(k) or _frame_plan(prepare(each.expr).fuse())
            for k, each in enumerate(collections)
        ]
        if all(_agreement(plans)):
            return plans
        candidates.append(plans)
    return max(candidates, key=_agreement)


def own_plan(X: Any) -> Plan:
    """Plan the rows in the order of `X.compute()`, and if that allows, in the partitions of `X`."""
    if not is_frame(X):
        return _array_plan(X)
    plan = _frame_plan(_as_computed(X.expr).fuse())
    if plan.reorderings or len(plan.parts) == X.npartitions:
        return plan
    return _frame_plan(_simplified(X.expr).fuse())


def has_one_order(collection: Any, plan: Plan) -> bool:
    """Tell whether the rows come as in `plan` whichever columns Dask computes."""
    if not plan.reorderings:
        return True
    if not is_frame(collection) or plan.has(graphs.DISK_SHUFFLE, graphs.SORT):
        return False
    return plan.outline == _frame_plan(_as_written(collection.expr)).outline


def _agreement(plans: list[Plan]) -> tuple[bool, bool, bool]:
    """Tell whether the plans share their shuffles, have like ones, and need no counting."""
    first = plans[0]
    return (
        all(plan.reorderings == first.reorderings for plan in plans),
        all(plan.outline == first.outline for plan in plans),
        bool(first.reorderings) or all(len(plan.parts) == len(first.parts) for plan in plans),
    )


def _optimised(expression: Any) -> Any:
    """Take the stages of Dask's own optimiser."""
    from dask._expr import optimize_until

    return _as_written(optimize_until(expression, "tuned-logical")).simplify()


def _as_computed(expression: Any) -> Any:
    """`compute` joins the partitions before a final sort, which decides the order of its ties."""
    from dask.dataframe.dask_expr._repartition import Repartition

    whole = Repartition(expression, 1)
    return _optimised(expression if isinstance(whole.simplify(), Repartition) else whole)


def _simplified(expression: Any) -> Any:
    """Read only the columns that are needed, but keep the partitions as they are."""
    return _as_written(expression.simplify()).simplify()


def _as_written(expression: Any) -> Any:
    """Leave the steps as they are, so that the columns of one frame share them all."""
    _settle_sorts(expression)
    return expression.lower_completely()


def _settle_sorts(expression: Any) -> None:
    """Have each sort compute where its partitions end, the earliest first.

    Otherwise it does so when a later step is asked for its partitions. On Python 3.11 that holds a
    lock which the scheduler of a `LocalCluster` needs too, and both wait for ever.
    """
    from dask.dataframe.dask_expr._shuffle import BaseSetIndexSortValues

    sorts = [each for each in expression.walk() if isinstance(each, BaseSetIndexSortValues)]
    for sort in sorted(sorts, key=lambda each: len(list(each.walk()))):
        sort._divisions()


def _dealing(expression: Any) -> tuple[Any, ...]:
    """Return all that decides which rows each partition of the expression has."""
    from dask.dataframe.dask_expr.io.io import FusedIO

    merged_reads = frozenset(each._name for each in expression.walk() if isinstance(each, FusedIO))
    return expression.npartitions, merged_reads, _frame_plan(expression).reorderings


def _frame_plan(expression: Any) -> Plan:
    graph = graphs.layered(expression.__dask_graph__())
    return Plan(graph, list(expression.__dask_keys__()), None, graphs.reorderings(graph))


def _array_plan(array: Any) -> Plan:
    graph = graphs.layered(array.__dask_graph__())
    parts = [(_beside, row if array.ndim > 1 else [row]) for row in array.__dask_keys__()]
    lengths = None if math.isnan(array.shape[0]) else list(array.chunks[0])
    return Plan(graph, parts, lengths, graphs.reorderings(graph))


def _beside(blocks: list[Any]) -> Any:
    """The blocks of a run of rows as one array, or as one SciPy matrix if any is sparse."""
    if not any(hasattr(block, "nnz") for block in blocks):
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    import scipy.sparse

    blocks = [getattr(block, "to_scipy_sparse", lambda b=block: b)() for block in blocks]
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")
