"""A collection `X` and what runs along it, cut at the rows where the partitions of `X` end.

Rows are matched by position, as scikit-learn matches them, and never by an index.
"""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.errors import InputError
from degas_zmq.launch.dask import is_collection
from degas_zmq.launch.dask.shards import gathered, losses_explained

Task = Callable[..., Any]  # of a value that all share, the partition's number, X and the others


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

    Counting a frame's rows computes it. So unless `measured`, collections with as many partitions
    as `X` are paired by number, and a task whose partitions differ in length gives None.
    """

    def __init__(self, X: Any, others: Mapping[str, Any], *, measured: bool) -> None:
        self.dependencies: list[Any] = []  # whose graphs the tasks refer to
        self.lengths = _known_lengths(X)
        self.arguments: list[Any]  # by partition: a task, or a list of them
        along = {name: other for name, other in others.items() if _has_rows(other)}
        if along and all(_is_aligned(X, other) for other in along.values()):
            self._cut_together(X, list(others.values()))
            return
        own = self._parts(X)
        parts = {name: self._parts(other) for name, other in along.items() if is_collection(other)}
        is_known = self.lengths is not None and all(map(_known_lengths, map(along.get, parts)))
        are_paired = len(parts) == len(along) and all(len(p) == len(own) for p in parts.values())
        if along and (measured or is_known or not are_paired):
            self.lengths = self.lengths or self._measure(own)
            for name, other in along.items():
                parts[name] = self._recut(name, other, parts.get(name))
        columns = (parts.get(name, [other] * len(own)) for name, other in others.items())
        self.arguments = [list(row) for row in zip(own, *columns, strict=True)]

    def as_futures(self, client: Any, task: Task, shared: Any) -> list[Any]:
        graph, keys = self._graph(task, shared)
        futures: list[Any] = client.get(graph, keys, sync=False)
        return futures

    def one_by_one(self, task: Task, shared: Any) -> Iterator[Any]:
        """The results, each computed when it is asked for. Only its partition comes from Dask."""
        import dask.base
        import dask.optimization

        graph, keys = self._graph(_listed, None)
        get: Any = dask.base.get_scheduler(collections=self.dependencies)
        tasks = dict(graph)
        for part, key in enumerate(keys):
            needed, _ = dask.optimization.cull(tasks, [key])
            with losses_explained():
                (arguments,) = get(needed, [key])
            yield None if arguments is None else task(shared, part, *arguments)

    def as_array(self, task: Task, shared: Any, empty: NDArray[Any]) -> Any:
        """The results as a lazy array. `empty` is one without rows."""
        import dask.array

        graph, keys = self._graph(task, shared, empty.ndim)
        graph = _without_alias_chains(graph)
        rows: list[Any] = self.lengths or [math.nan] * len(keys)
        chunks = tuple(rows), *((size,) for size in empty.shape[1:])
        return dask.array.Array(graph, keys[0][0], chunks, meta=empty)

    def _graph(self, task: Task, shared: Any, dimensions: int = 1) -> tuple[Any, list[Any]]:
        name = _new_name("partition")
        common = _new_name("terms")
        layer: dict[Any, Any] = {
            (name, part, *[0] * (dimensions - 1)): (partial(_apply, task, part), common, arguments)
            for part, arguments in enumerate(self.arguments)
        }
        return self._with(name, layer | {common: _literal(shared)}), list(layer)

    def _with(self, name: str, layer: dict[Any, Any]) -> Any:
        """The graphs of the collections, with `layer` on top."""
        from dask.highlevelgraph import HighLevelGraph

        layers: dict[str, Any] = {}
        needs: dict[str, set[str]] = {}
        for collection in self.dependencies:
            graph = collection.__dask_graph__()
            if not isinstance(graph, HighLevelGraph):
                graph = HighLevelGraph.from_collections(_new_name("source"), graph)
            layers |= graph.layers
            needs |= graph.dependencies
        return HighLevelGraph(layers | {name: layer}, needs | {name: set(layers)})

    def _cut_together(self, X: Any, others: list[Any]) -> None:
        """Columns of one frame. Optimised as one, their file is read once, and only those."""
        import pandas

        frames = [other for other in others if _has_rows(other)]
        constants = {k: other for k, other in enumerate(others, 1) if not _has_rows(other)}
        meta = pandas.Series(dtype=object)
        options = {"meta": meta, "enforce_metadata": False, "transform_divisions": False}
        parts = X.map_partitions(partial(_together, constants), *frames, **options).to_delayed()
        self.dependencies.append(parts[0])
        self.arguments = [part.key for part in parts]

    def _parts(self, collection: Any) -> list[Any]:
        """A task for each run of rows. Left unoptimised, collections share their common steps."""
        parts = collection.to_delayed(optimize_graph=False)
        if hasattr(collection, "chunks"):
            self.dependencies.append(collection)
            return [(_beside, [p.key for p in row]) for row in parts.reshape(len(parts), -1)]
        self.dependencies.append(parts[0])
        return [part.key for part in parts]

    def _measure(self, parts: list[Any]) -> list[int]:
        from dask.delayed import Delayed

        name = _new_name("length")
        layer: dict[Any, Any] = {(name, k): (_length, part) for k, part in enumerate(parts)}
        graph = self._with(name, layer | {name: (list, list(layer))})
        with losses_explained():
            return list(Delayed(name, graph).compute())

    def _recut(self, name: str, other: Any, parts: list[Any] | None) -> list[Any]:
        assert self.lengths is not None
        bounds = [0, *accumulate(self.lengths)]
        if parts is None:
            other = np.asarray(other)
            lengths = [len(other)]
        else:
            lengths = _known_lengths(other) or self._measure(parts)
        if sum(lengths) != bounds[-1]:
            raise InputError(
                f"X and {name} have inconsistent numbers of samples, {bounds[-1]:,} and "
                f"{sum(lengths):,}; give one for each row of X"
            )
        if parts is None:
            return [_literal(other[top:end]) for top, end in pairwise(bounds)]
        starts = [0, *accumulate(lengths)]
        recut = []
        for top, end in pairwise(bounds):
            pieces = [
                (_rows, parts[k], max(top - starts[k], 0), end - starts[k])
                for k in range(bisect_right(starts, top) - 1, bisect_right(starts, end - 1))
                if top < end and lengths[k]
            ]
            recut.append((np.concatenate, pieces) if pieces else _literal(np.empty(0)))
        return recut


def results(client: Any, X: Any, others: Mapping[str, Any], task: Task, shared: Any) -> list[Any]:
    """What `task` gives for each partition, on the cluster of `client` or with None here."""
    for measured in False, True:
        cuts = Cuts(X, others, measured=measured)
        if client is None:
            found = list(cuts.one_by_one(task, shared))
        else:
            found = gathered(client, cuts.as_futures(client, task, shared))
        if all(result is not None for result in found):
            return found
    raise changing_lengths()


def changing_lengths() -> InputError:
    return InputError(
        "the partitions of X, y or sample_weight do not have the lengths that their collection "
        "declares or had before; correct its chunks, or persist it"
    )


def _without_alias_chains(graph: Any) -> Any:
    """Dask's optimiser of arrays loses the alias of an alias, which `from_delayed` frames have."""
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias

    layers = dict(graph.layers)
    for name, layer in graph.layers.items():
        if layer.is_materialized():
            targets = {key: task.target for key, task in layer.items() if isinstance(task, Alias)}
            if calls := {key: (_same, to) for key, to in targets.items() if to != key}:
                layers[name] = dict(layer) | calls
    return HighLevelGraph(layers, graph.dependencies)


def _new_name(what: str) -> str:
    return f"degas-zmq-{what}-{os.urandom(16).hex()}"


def _has_rows(other: Any) -> bool:
    return other is not None and not isinstance(other, Real)


def _known_lengths(collection: Any) -> list[int] | None:
    if not hasattr(collection, "chunks") or math.isnan(collection.shape[0]):
        return None
    return list(collection.chunks[0])


def _is_aligned(X: Any, other: Any) -> bool:
    """Whether both are taken from the same partitions of one frame."""
    if not all(is_collection(each) and hasattr(each, "divisions") for each in (X, other)):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(X.expr, other.expr))


def _literal(value: Any) -> Any:
    """A task that gives `value`, into which Dask does not look for keys."""
    return (partial(_same, value),)


# What the tasks call


def _same(value: Any) -> Any:
    return value


def _listed(shared: None, part: int, *arguments: Any) -> Any:
    return arguments


def _together(constants: dict[int, Any], *frames: Any) -> list[Any]:
    arguments = list(frames)
    for place, constant in constants.items():
        arguments.insert(place, constant)
    return arguments


def _apply(task: Task, part: int, shared: Any, arguments: list[Any]) -> Any:
    X, *others = arguments
    rows = X.shape[0]
    others = [np.full(rows, other) if isinstance(other, Real) else other for other in others]
    if any(other is not None and other.shape[0] != rows for other in others):
        return None
    return task(shared, part, X, *others)


def _length(part: Any) -> int:
    return int(part.shape[0])


def _rows(part: Any, start: int, stop: int) -> NDArray[Any]:
    return np.asarray(part)[start:stop]


def _beside(blocks: list[Any]) -> Any:
    """The blocks of a run of rows as one array, or as one SciPy matrix if any is sparse."""
    if not any(hasattr(block, "nnz") for block in blocks):
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    import scipy.sparse

    blocks = [getattr(block, "to_scipy_sparse", lambda b=block: b)() for block in blocks]
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")
