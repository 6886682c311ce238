"""A catalog of shards as a master's work: its node's store, and what its workers are told.

A catalog with a *recipe* can be read by any process that sees its files. One without, such as a
pipe or the caller's arrays, is converted here before the run, and only the master has it.
"""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Protocol

import xxhash
from msgspec.structs import replace

from degas_zmq.data.catalog import Catalog, reading_bytes
from degas_zmq.data.parts.stamps import Stamp
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import Program
from degas_zmq.errors import InputError
from degas_zmq.store.base import Store
from degas_zmq.store.budget import Budget
from degas_zmq.store.disks import free_bytes, spill_folder
from degas_zmq.store.finding import StoreAddress, disk_of, new_store
from degas_zmq.store.forwarding import Forwarder
from degas_zmq.store.holdings import DataSpec
from degas_zmq.store.nameless import NamelessStore
from degas_zmq.store.plain import PlainStore

STAMPED_FILES = 4  # of a source of many parts, evenly spread; `data.catalog.visible` checks more
STAMP_BYTES = 4 << 20  # in each sample of a file: what a slow disk reads in a moment


class Workforce(Protocol):
    """What the master's store must know of the workers. `launch.base.Launcher` explains each."""

    transport: str
    node_processes: int
    run_name: str
    is_open: bool


def work_bytes(pool: Workforce, max_gigabytes: float | None) -> int:
    """What one process may spend on arithmetic, beside its imports and the shards."""
    return Budget.of(max_gigabytes, pool.node_processes).work_bytes


@contextmanager
def supplied(
    catalog: Catalog,
    pool: Workforce,
    program: Program,
    *,
    scratch: str | None = None,
    max_gigabytes: float | None = None,
) -> Iterator[Work]:
    """The job of running `program` on the shards of `catalog`.

    Shards that only the master can read are converted here, into its node's store.
    """
    name = _name(catalog, pool)
    reading = reading_bytes(catalog.recipe) if catalog.recipe else 0
    budget = Budget.of(max_gigabytes, pool.node_processes)
    memory_bytes = 0
    if scratch is None:
        memory_bytes = _memory_bytes(catalog, pool, budget, reading, strict=bool(max_gigabytes))
    if pool.transport == "inline" and memory_bytes >= sum(catalog.sizes) and scratch is None:
        store: Store = PlainStore(memory_bytes)
    else:
        store = new_store(name, scratch, memory_bytes)
    staging_bytes = max(budget.work_bytes - reading, 0) // 2  # the method needs the other half
    with closing(store):
        forwarder = Forwarder(
            store,
            catalog.sizes,
            {} if catalog.recipe else _convert_all(catalog, store),
            convert=lambda shard, allocate: catalog.convert(shard, allocate, disk_of(store)),
            new_staging=partial(new_store, f"{name} staging", scratch, staging_bytes),
            awaits_nodes=pool.is_open and pool.transport != "mpi",
        )
        stamps = _stamps(catalog.files) if pool.is_open else []
        spec = DataSpec(
            name, catalog.recipe, reading, max_gigabytes, StoreAddress.to(store), stamps
        )
        with closing(forwarder):
            yield Work(Job("regression", {"shards": name}), program, spec.arrays(), forwarder)


def _name(catalog: Catalog, pool: Workforce) -> str:
    """A resumed run on unchanged files has the same, so workers that outlived a master keep all."""
    if not (catalog.recipe and pool.is_open and pool.run_name):
        return os.urandom(16).hex()
    digest = xxhash.xxh3_128(os.fsencode(pool.run_name) + catalog.recipe)
    for file in catalog.files:
        with suppress(OSError):
            status = Path(file).stat()
            digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
    return digest.hexdigest()


def _stamps(files: list[str]) -> list[Stamp]:
    """Stamp a few of `files`, so that a worker on another machine can compare its own."""
    stamps = []
    for file in files[:: -(-len(files) // STAMPED_FILES)] if files else []:
        with suppress(InputError):
            stamps.append(replace(Stamp.of(file, STAMP_BYTES), name=""))  # it may not be UTF-8
    return stamps


def _memory_bytes(
    catalog: Catalog, pool: Workforce, budget: Budget, reading: int, *, strict: bool
) -> int:
    """How much of the master's store may be in memory. The rest goes to the temporary folder."""
    total = sum(catalog.sizes)
    allowed = budget.shard_bytes(reading)
    unconverted = 0 if catalog.recipe else total  # these rows are in memory already
    holds_a_share = catalog.recipe and pool.is_open  # other nodes may take the rest
    if holds_a_share or total + unconverted <= allowed:
        return allowed
    folder = spill_folder()
    if folder and free_bytes(Path(folder)) > total:
        return 0  # the page cache uses the memory as well, and gives it up when it is needed
    return allowed if strict else budget.limit  # with no disk to turn to, arithmetic must yield


def _convert_all(catalog: Catalog, store: Store) -> dict[int, bytes]:
    """Put every shard into `store`. Returns their reports."""
    if isinstance(store, NamelessStore):
        store.use_all_cores()
    convert = partial(catalog.convert, spill=disk_of(store))
    reports = {n: store.put(n, partial(convert, n)) for n in range(len(catalog.sizes))}
    catalog.release()
    return reports
