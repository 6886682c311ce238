"""Computes the keys of a graph one after another, and each task on the way only once.

The caller then holds one partition at a time, and a shuffle is not repeated for each of them.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from degas_zmq.launch.dask.graphs import literal
from degas_zmq.launch.dask.waiting import gathered, released_on_error


class Steps:
    """The tasks of a graph, by the first of `keys` that needs each."""

    def __init__(self, graph: Mapping[Any, Any], keys: list[Any]) -> None:
        from dask.core import get_dependencies

        tasks = dict(graph)
        self.graph = graph
        self.keys = keys
        self.tasks: list[dict[Any, Any]] = []
        self.last_uses: dict[Any, int] = {}  # of the results that a later step needs too
        self.inputs: list[set[Any]] = []  # what each step takes from earlier ones
        seen = set()
        for step, key in enumerate(keys):
            own, inputs, waiting = {}, set(), [key]
            while waiting:
                needed = waiting.pop()
                if needed not in seen:
                    seen.add(needed)
                    own[needed] = tasks[needed]
                    waiting += [each for each in get_dependencies(tasks, needed) if each in tasks]
                elif needed not in own:
                    inputs.add(needed)
                    self.last_uses[needed] = step
            self.tasks.append(own)
            self.inputs.append(inputs)

    def here(self, get: Callable[..., Any]) -> Iterator[Any]:
        """Compute with one of Dask's local schedulers."""
        kept: dict[Any, Any] = {}
        for step, key in enumerate(self.keys):
            tasks = self.tasks[step] | {each: literal(kept[each]) for each in self.inputs[step]}
            wanted = [key, *(each for each in self.tasks[step] if each in self.last_uses)]
            kept = {each: value for each, value in kept.items() if self.last_uses[each] > step}
            kept.update(zip(wanted, get(tasks, wanted), strict=True))
            yield kept.pop(key)

    def from_cluster(self, client: Any) -> Iterator[Any]:
        """Fetch from a cluster. It gets all steps at once if they share work, as in a shuffle."""
        if not self.last_uses:
            for tasks, key in zip(self.tasks, self.keys, strict=True):
                yield gathered(client, client.get(tasks, [key], sync=False))[0]
            return
        futures = client.get(self.graph, self.keys, sync=False)
        with released_on_error(futures):
            while futures:
                yield gathered(client, [futures.pop(0)])[0]
