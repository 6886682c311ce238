"""Reads and mends the task graphs of Dask's collections."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from msgspec import Struct

# The operations whose order of rows depends on where the partitions begin, as Dask names them.
STABLE_SHUFFLES = ("simpleshuffle", "taskshuffle", "p2pshuffle")
DISK_SHUFFLE = "diskshuffle"
JOINS = ("hashjoinp2p", "broadcastjoin")
SORT = "sort"  # of each partition, which leaves ties in any order
MERGE = "merge"  # of each partition with a small frame
DISK_WRITE = "shuffle-partition"  # the tasks that write the input of a shuffle on disk


class Reordering(Struct, frozen=True):
    """An operation in a graph that puts rows in a new order."""

    name: str  # two graphs that have the same one share its result
    kind: str
    partitions: int


def reorderings(graph: Any) -> frozenset[Reordering]:
    """Find the shuffles, joins and sorts that computing `graph` would run."""
    counts: Counter[str] = Counter()
    kinds = {}
    for key, task in _frame_tasks(graph):
        counts[key[0]] += 1
        if kind := _reordering_kind(key[0], task):
            kinds[key[0]] = kind
    return frozenset(
        Reordering(name, kind, counts[name])
        for name, kind in kinds.items()
        if kind not in STABLE_SHUFFLES or counts[name] > 1  # one partition gets the rows in order
    )


def layered(graph: Any) -> Any:
    """Return a collection's graph as a `HighLevelGraph` that gives the same rows each time."""
    from dask.highlevelgraph import HighLevelGraph

    if not isinstance(graph, HighLevelGraph):
        graph = HighLevelGraph.from_collections(new_name("source"), graph)
    return _mended(graph, _writes_in_turn)


def stacked(graphs: Iterable[Any], name: str, layer: dict[Any, Any]) -> Any:
    """Return the `graphs` as one, with `layer` on top."""
    from dask.highlevelgraph import HighLevelGraph

    layers: dict[str, Any] = {}
    needs: dict[str, set[str]] = {}
    for graph in graphs:
        layers |= graph.layers
        needs |= graph.dependencies
    return HighLevelGraph(layers | {name: layer}, needs | {name: set(layers)})


def without_alias_chains(graph: Any) -> Any:
    """Dask's optimiser of arrays loses the alias of an alias, which `from_delayed` frames have."""
    return _mended(graph, _aliases_as_calls)


def new_name(what: str) -> str:
    return f"degas-zmq-{what}-{os.urandom(16).hex()}"


def literal(value: Any) -> Any:
    """Return a task that gives `value`, into which Dask does not look for keys."""
    return (partial(_first, value),)


def _kind(name: str) -> str:
    return name.rpartition("-")[0]


def _is_numbered(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) > 1 and isinstance(key[0], str)


def _frame_tasks(graph: Any) -> Iterator[tuple[Any, Any]]:
    """Give the tasks that may be a frame's, fused ones too. A persisted result is no task."""
    from dask.core import istask

    waiting = [layer for layer in graph.layers.values() if layer.is_materialized()]
    while waiting:
        for key, task in waiting.pop().items():
            if _function_name(task) == "_execute_subgraph":
                waiting.append(task.args[0])
            elif _is_numbered(key) and istask(task) and not hasattr(task, "target"):
                yield key, task


def _function_name(task: Any) -> str:
    return getattr(getattr(task, "func", None), "__qualname__", "")


def _reordering_kind(name: str, task: Any) -> str | None:
    if _kind(name) in (*STABLE_SHUFFLES, DISK_SHUFFLE, *JOINS):
        return _kind(name)
    if _kind(name) == "sort_index" or _function_name(task).startswith("SortValuesBlockwise"):
        return SORT
    return MERGE if _is_reordering_merge(task) else None


def _is_reordering_merge(task: Any) -> bool:
    """Tell whether pandas' merge follows the order of a small frame, or that of the keys."""
    if _function_name(task) != "merge_chunk" or not _is_numbered(task.key) or not task.key[1]:
        return False
    how = task.kwargs.get("how")
    leader = getattr(task.args[1 if how == "right" else 0], "key", None)
    return bool(how == "outer" or (leader and leader[1] != task.key[1]))


def _mended(graph: Any, changes: Any) -> Any:
    """Replace the tasks that `changes(layer)` gives."""
    from dask.highlevelgraph import HighLevelGraph

    layers = dict(graph.layers)
    for name, layer in graph.layers.items():
        if layer.is_materialized() and (changed := changes(layer)):
            layers[name] = dict(layer) | changed
    return HighLevelGraph(layers, graph.dependencies)


def _writes_in_turn(layer: Mapping[Any, Any]) -> dict[Any, Any]:
    """Make each write of a shuffle on disk wait for the one before it.

    Otherwise its rows come in the order in which the threads happen to finish, another each time.
    """
    return {
        key: (_first, layer[key], (key[0], key[1] - 1))
        for key in layer
        if _is_numbered(key) and _kind(key[0]) == DISK_WRITE and (key[0], key[1] - 1) in layer
    }


def _aliases_as_calls(layer: Mapping[Any, Any]) -> dict[Any, Any]:
    from dask._task_spec import Alias

    targets = {key: task.target for key, task in layer.items() if isinstance(task, Alias)}
    return {key: (_first, target) for key, target in targets.items() if target != key}


def _first(value: Any, *ignored: Any) -> Any:
    return value
