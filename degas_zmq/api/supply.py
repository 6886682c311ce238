"""A catalog of shards as a master's work: its node's shelf, and what its workers are told."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import xxhash

from degas_zmq.api.crews.base import Crew
from degas_zmq.api.crews.inline import InlineCrew
from degas_zmq.api.forwarding import Forwarder
from degas_zmq.api.holdings import Terms
from degas_zmq.api.stamps import stamps_of
from degas_zmq.data.catalog import Catalog, reading_bytes
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import Program
from degas_zmq.transports.shelf.base import Shelf
from degas_zmq.transports.shelf.budget import Budget
from degas_zmq.transports.shelf.disks import free_bytes, spill_folder
from degas_zmq.transports.shelf.finding import Directions, disk_of, new_shelf
from degas_zmq.transports.shelf.nameless import NamelessShelf
from degas_zmq.transports.shelf.plain import PlainShelf


def work_bytes(crew: Crew, max_gigabytes: float | None) -> int:
    """What one process may spend on arithmetic, beside its imports and the shards."""
    return Budget.of(max_gigabytes, crew.node_processes).work_bytes


@contextmanager
def supplied(
    catalog: Catalog,
    crew: Crew,
    program: Program,
    *,
    scratch: str | None = None,
    max_gigabytes: float | None = None,
) -> Iterator[Work]:
    """The job of running `program` on the shards of `catalog`.

    Shards that only the master can read are converted here, into its node's shelf.
    """
    name = _name(catalog, crew)
    reading = reading_bytes(catalog.recipe) if catalog.recipe else 0
    budget = Budget.of(max_gigabytes, crew.node_processes)
    memory_bytes = 0
    if scratch is None:
        memory_bytes = _memory_bytes(catalog, crew, budget, reading, strict=bool(max_gigabytes))
    if isinstance(crew, InlineCrew) and memory_bytes >= sum(catalog.sizes) and scratch is None:
        shelf: Shelf = PlainShelf(memory_bytes)
    else:
        shelf = new_shelf(name, scratch, memory_bytes)
    staging_bytes = max(budget.work_bytes - reading, 0) // 2  # the method needs the other half
    with closing(shelf):
        forwarder = Forwarder(
            shelf,
            catalog.sizes,
            {} if catalog.recipe else _convert_all(catalog, shelf),
            convert=lambda shard, allocate: catalog.convert(shard, allocate, disk_of(shelf)),
            new_staging=partial(new_shelf, f"{name} staging", scratch, staging_bytes),
            awaits_nodes=crew.is_open and crew.transport != "mpi",
        )
        stamps = stamps_of(catalog.files) if crew.is_open else []
        terms = Terms(name, catalog.recipe, reading, max_gigabytes, Directions.to(shelf), stamps)
        with closing(forwarder):
            yield Work(Job("regression", {"shards": name}), program, terms.arrays(), forwarder)


def _name(catalog: Catalog, crew: Crew) -> str:
    """A resumed run on unchanged files has the same, so workers that outlived a master keep all."""
    if not (catalog.recipe and crew.is_open and crew.run_name):
        return os.urandom(16).hex()
    digest = xxhash.xxh3_128(os.fsencode(crew.run_name) + catalog.recipe)
    for file in catalog.files:
        with suppress(OSError):
            status = Path(file).stat()
            digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
    return digest.hexdigest()


def _memory_bytes(
    catalog: Catalog, crew: Crew, budget: Budget, reading: int, *, strict: bool
) -> int:
    """How much of the master's shelf may be in memory. The rest goes to the temporary folder."""
    total = sum(catalog.sizes)
    allowed = budget.shard_bytes(reading)
    unconverted = 0 if catalog.recipe else total  # these rows are in memory already
    holds_a_share = catalog.recipe and crew.is_open
    if holds_a_share or total + unconverted <= allowed:
        return allowed
    folder = spill_folder()
    if folder and free_bytes(Path(folder)) > total:
        return 0  # the page cache uses the memory as well, and gives it up when it is needed
    return allowed if strict else budget.limit  # with no disk to turn to, arithmetic must yield


def _convert_all(catalog: Catalog, shelf: Shelf) -> dict[int, bytes]:
    if isinstance(shelf, NamelessShelf):
        shelf.use_all_cores()
    convert = partial(catalog.convert, spill=disk_of(shelf))
    reports = {n: shelf.put(n, partial(convert, n)) for n in range(len(catalog.sizes))}
    catalog.release()
    return reports
