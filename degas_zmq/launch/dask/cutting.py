"""A collection `X` and what runs along it, cut at the rows where the partitions of `X` end.

Rows are matched by position, as scikit-learn matches them, and never by an index.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.errors import InputError
from degas_zmq.launch.dask import graphs, is_collection, plans
from degas_zmq.launch.dask.graphs import literal, new_name
from degas_zmq.launch.dask.plans import Plan
from degas_zmq.launch.dask.stepwise import Steps
from degas_zmq.launch.dask.waiting import await_worker, gathered

Task = Callable[..., Any]  # of a value that all share, the partition's number, X and the others
Warn = Callable[[str], None]

PERSIST = "call persist() on the frame first, and then select from it"


def header(X: Any) -> Any:
    """`X` without rows."""
    if X.ndim != 2:
        raise InputError("X has one dimension or over two; reshape it to (samples, features)")
    if hasattr(X, "columns"):
        return X._meta
    if math.isnan(X.shape[1]):
        raise InputError("X has an unknown number of columns; call X.compute_chunk_sizes()")
    return np.empty((0, X.shape[1]))


class Cuts:
    """`others` are collections, arrays in memory, numbers or None, by their names for messages.

    Counting a frame's rows computes it. So until `measure` is called, collections with as many
    partitions as `X` are paired by number, and a task whose partitions differ in length gives None.

    `client` is the cluster to use, or None for Dask's default. `warn` is told if rows may meet the
    wrong ones. With `in_order`, the results are to line up with `X.compute()`.
    """

    def __init__(
        self, client: Any, X: Any, others: Mapping[str, Any], warn: Warn, *, in_order: bool = False
    ) -> None:
        self.given_client = client
        self.X = X
        self.others = others
        self.along = {name: other for name, other in others.items() if _has_rows(other)}
        self.warn = warn
        self.has_warned = False
        self.is_one_frame = plans.are_aligned(X, list(self.along.values()))
        self.plans: dict[str, Plan] = {}  # by the collection's name; X's may serve all
        self.lengths: list[int] | None = None
        self.arguments: list[Any]  # by partition: a task, or a list of them
        for frame in filter(plans.is_frame, [X, *self.along.values()]):
            plans.check_whole(frame)
        if client is not None:
            await_worker(client)  # planning a sort already computes
        own = plans.own_plan(X) if in_order else None
        joint = None
        if self.along and self.is_one_frame:
            joint = plans.joint_plan(self.mapped(list, object))
            self.is_one_frame = joint is not None
        if joint is not None:
            self.plans = {"X": joint}
            self.arguments = joint.parts
        else:
            self._plan_apart(None if self.along else own)
        if own is not None:
            self._check_order(own)

    @cached_property
    def get(self) -> Any:
        """The function with which Dask computes a graph."""
        import dask.base

        if self.given_client is not None:
            return self.given_client.get
        return dask.base.get_scheduler(collections=[self.X])

    @property
    def client(self) -> Any:
        """The client that computes, or None for a local scheduler."""
        owner = getattr(self.get, "__self__", None)
        return owner if hasattr(owner, "gather") else None

    def mapped(self, function: Callable[[list[Any]], Any], dtype: Any) -> Any:
        """Return the series of `function(arguments)`, if all are columns of one frame."""
        import pandas

        others = enumerate(self.others.values(), 1)
        constants = {place: other for place, other in others if not _has_rows(other)}
        return self.X.map_partitions(
            partial(_together, function, constants),
            *self.along.values(),
            meta=pandas.Series(dtype=dtype),
            enforce_metadata=False,
            transform_divisions=False,
        )

    def measure(self) -> None:
        """Count the rows, and cut the others where the partitions of `X` end."""
        if not self.along:
            return
        if self.is_one_frame:  # or so it seemed, as two filters of one frame do
            self.is_one_frame = False
            self._plan_apart(None)
        own = self.plans["X"]
        self.lengths = self.lengths or self._counted(own)
        self._arrange({name: self._recut(name) for name in self.along})

    def as_futures(self, task: Task, shared: Any) -> list[Any]:
        graph, keys = self._graph(task, shared)
        futures: list[Any] = self.client.get(graph, keys, sync=False)
        return futures

    def one_by_one(self, task: Task, shared: Any) -> Iterator[Any]:
        """The results, each computed when it is asked for. Only its partition comes from Dask."""
        steps = Steps(*self._on_top(list, self.arguments))
        found = steps.from_cluster(self.client) if self.client else steps.here(self.get)
        for part, arguments in enumerate(found):
            yield _apply(task, part, shared, arguments)

    def as_array(self, task: Task, shared: Any, empty: NDArray[Any]) -> Any:
        """The results as a lazy array. `empty` is one without rows."""
        import dask.array

        graph, keys = self._graph(task, shared, empty.ndim, applied)
        rows: list[Any] = self.lengths or [math.nan] * len(keys)
        chunks = tuple(rows), *((size,) for size in empty.shape[1:])
        return dask.array.Array(graphs.without_alias_chains(graph), keys[0][0], chunks, meta=empty)

    def _graph(
        self, task: Task, shared: Any, dimensions: int = 1, apply: Any = None
    ) -> tuple[Any, list[Any]]:
        name = new_name("partition")
        common = new_name("terms")
        layer: dict[Any, Any] = {}
        for part, arguments in enumerate(self.arguments):
            key = (name, part, *[0] * (dimensions - 1))
            layer[key] = (partial(apply or _apply, task, part), common, arguments)
        return self._stacked(name, layer | {common: literal(shared)}), list(layer)

    def _on_top(self, function: Callable[[Any], Any], parts: list[Any]) -> tuple[Any, list[Any]]:
        """Return the graph and the keys of `function` of each part."""
        name = new_name("part")
        layer = {(name, k): (function, part) for k, part in enumerate(parts)}
        return self._stacked(name, layer), list(layer)

    def _stacked(self, name: str, layer: dict[Any, Any]) -> Any:
        return graphs.stacked((plan.graph for plan in self.plans.values()), name, layer)

    def _plan_apart(self, own: Plan | None) -> None:
        """Give each collection a plan of its own, and pair the partitions by number if possible."""
        lazy = {name: other for name, other in self.along.items() if is_collection(other)}
        lazy = {"X": self.X} | lazy
        chosen = [own] if own else plans.separate_plans(list(lazy.values()))
        self.plans = dict(zip(lazy, chosen, strict=True))
        own = chosen[0]
        self.lengths = own.lengths
        for name in self.along:
            self._check_pairing(name)
        is_known = all(plan.lengths is not None for plan in chosen)
        are_paired = all(name in lazy for name in self.along) and all(
            len(plan.parts) == len(own.parts) for plan in chosen
        )
        if self.along and (is_known or not are_paired):
            self.measure()
        else:
            self._arrange({name: self.plans[name].parts for name in self.along})

    def _arrange(self, parts: Mapping[str, list[Any]]) -> None:
        own = self.plans["X"].parts
        columns = (parts.get(name, [other] * len(own)) for name, other in self.others.items())
        self.arguments = [list(row) for row in zip(own, *columns, strict=True)]

    def _check_pairing(self, name: str) -> None:
        own, other = self.plans["X"], self.plans.get(name)
        if other is None or not other.reorderings:
            is_sure = plans.has_one_order(self.X, own)
        elif not own.reorderings:
            is_sure = plans.has_one_order(self.along[name], other)
        else:
            is_sure = own.outline == other.outline
        if not is_sure:
            self._doubt_pairing(name)

    def _doubt_pairing(self, name: str) -> None:
        self._doubt(
            f"the rows of X may meet other rows of {name}, since Dask merges, shuffles or sorts "
            f"them apart, and the order can differ; {PERSIST}"
        )

    def _check_order(self, own: Plan) -> None:
        if own.has(graphs.DISK_SHUFFLE):
            self._doubt(
                "the predictions may be in another order than X.compute(), since Dask's shuffle "
                f"on disk gives another order each time; {PERSIST}"
            )
        elif own.outline != self.plans["X"].outline:
            self._doubt(
                "the predictions may be in another order than X.compute(), since Dask merges, "
                f"shuffles or sorts X differently beside {', '.join(self.along)}; {PERSIST}"
            )

    def _doubt(self, text: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            self.warn(text)

    def _counted(self, plan: Plan) -> list[int]:
        if plan.lengths is not None:
            return plan.lengths
        graph, keys = self._on_top(_length, plan.parts)
        if self.client is None:
            return list(self.get(graph.cull(set(keys)), keys))
        return gathered(self.client, self.client.get(graph, keys, sync=False))

    def _recut(self, name: str) -> list[Any]:
        assert self.lengths is not None
        bounds = [0, *accumulate(self.lengths)]
        plan = self.plans.get(name)
        if plan is None:
            values = np.asarray(self.along[name])
            _check_count(name, bounds[-1], len(values))
            return [literal(values[top:end]) for top, end in pairwise(bounds)]
        lengths = self._counted(plan)
        _check_count(name, bounds[-1], sum(lengths))
        own = self.plans["X"].reorderings
        if own and plan.reorderings and own != plan.reorderings and lengths != self.lengths:
            self._doubt_pairing(name)  # shuffles that looked alike have dealt the rows differently
        starts = [0, *accumulate(lengths)]
        recut = []
        for top, end in pairwise(bounds):
            pieces = [
                (_rows, plan.parts[k], max(top - starts[k], 0), end - starts[k])
                for k in range(bisect_right(starts, top) - 1, bisect_right(starts, end - 1))
                if top < end and lengths[k]
            ]
            recut.append((np.concatenate, pieces) if pieces else literal(np.empty(0)))
        return recut


def results(
    client: Any, X: Any, others: Mapping[str, Any], warn: Warn, task: Task, shared: Any
) -> list[Any]:
    """What `task` gives for each partition, on the cluster of `client` or with None here."""
    cuts = Cuts(client, X, others, warn)
    for is_measured in False, True:
        if is_measured:
            cuts.measure()
        if client is None:
            found = list(cuts.one_by_one(task, shared))
        else:
            found = gathered(client, cuts.as_futures(task, shared))
        if all(result is not None for result in found):
            return found
    raise changing_lengths()


def computed(X: Any, others: Mapping[str, Any], warn: Warn) -> list[Any]:
    """Return `X` and the others in memory. Computed one by one, their orders could differ."""
    found = results(None, X, others, warn, _listed, None)
    filled = [arguments for arguments in found if arguments[0].shape[0]] or found[:1]
    return [
        _joined(list(pieces)) if is_collection(given) else given
        for given, pieces in zip([X, *others.values()], zip(*filled, strict=True), strict=True)
    ]


def changing_lengths() -> InputError:
    return InputError(
        "the partitions of X, y or sample_weight do not have the lengths that their collection "
        "declares or had before; correct its chunks, or persist it"
    )


def _check_count(name: str, expected: int, found: int) -> None:
    if found != expected:
        raise InputError(
            f"X and {name} have inconsistent numbers of samples, {expected:,} and {found:,}; "
            "give one for each row of X"
        )


def _has_rows(other: Any) -> bool:
    return other is not None and not isinstance(other, Real)


def _joined(pieces: list[Any]) -> Any:
    if hasattr(pieces[0], "iloc"):
        from dask.dataframe.dispatch import concat

        return concat(pieces)  # unlike pandas', it unites the categories
    if any(hasattr(piece, "nnz") for piece in pieces):
        import scipy.sparse

        return scipy.sparse.vstack([scipy.sparse.csr_array(piece) for piece in pieces], "csr")
    return np.concatenate(pieces)


# What the tasks call


def applied(task: Task, part: int, shared: Any, arguments: list[Any]) -> Any:
    """Call `task` with a partition's arguments, which must be of one length."""
    result = _apply(task, part, shared, arguments)
    if result is None:
        raise changing_lengths()
    return result


def _apply(task: Task, part: int, shared: Any, arguments: list[Any]) -> Any:
    X, *others = arguments
    rows = X.shape[0]
    others = [np.full(rows, other) if isinstance(other, Real) else other for other in others]
    if any(other is not None and other.shape[0] != rows for other in others):
        return None
    return task(shared, part, X, *others)


def _listed(shared: None, part: int, *arguments: Any) -> Any:
    return arguments


def _together(function: Callable[[list[Any]], Any], constants: dict[int, Any], *frames: Any) -> Any:
    arguments = list(frames)
    for place, constant in constants.items():
        arguments.insert(place, constant)
    return function(arguments)


def _length(part: Any) -> int:
    return int(part.shape[0])


def _rows(part: Any, start: int, stop: int) -> NDArray[Any]:
    return np.asarray(part)[start:stop]
