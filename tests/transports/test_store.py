"""A node's store, of each kind, as two of its processes see it."""

import errno
import fcntl
import os
import signal
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.errors import InputError
from degas_zmq.pages import HUGE
from degas_zmq.resources import launched_on_node
from degas_zmq.store import named, nameless
from degas_zmq.store.budget import IMPORT_BYTES, Budget
from degas_zmq.store.finding import StoreAddress, find_store, new_store
from degas_zmq.store.plain import PlainStore
from tests.clusters.machines import can_unshare
from tests.support import require

SIZES = [100, 0, HUGE + 5, 5000]
ELSEWHERE = StoreAddress("another host")


def content(shard, sizes=SIZES):
    random = np.random.default_rng(shard)
    return [random.integers(1, 256, size, dtype=np.uint8) for size in sizes]


def fill(allocate, shard, sizes=SIZES):
    for values in content(shard, sizes):
        buffer = allocate(values.size)
        assert not buffer.any() and (not buffer.size or buffer.ctypes.data % 64 == 0)
        buffer[:] = values
    return b"report %d" % shard


def put(store, shard, sizes=SIZES):
    store.put(shard, lambda allocate: fill(allocate, shard, sizes))


def is_whole(opened, shard, sizes=SIZES):
    pairs = zip(opened.buffers, content(shard, sizes), strict=True)
    return opened.report == b"report %d" % shard and all(np.array_equal(*pair) for pair in pairs)


def stored_bytes(store):
    """By the kernel's count."""
    if isinstance(store, named.NamedStore):
        return sum(512 * path.lstat().st_blocks for path in store.folder.iterdir())
    return sum(512 * os.fstat(descriptor).st_blocks for descriptor in store.tiers)


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return tmp_path / "tmp"


@pytest.fixture(params=["memory", "spilled", "mixed", "scratch"])
def stores(request, tmp_path):
    """A master's store, and a function by which a worker finds it."""
    budget = {"memory": 10**9, "mixed": HUGE + 10_000}.get(request.param, 0)
    scratch = str(tmp_path / "scratch") if request.param == "scratch" else None
    with ExitStack() as stack:
        first = stack.enter_context(closing(new_store("run", scratch, budget)))
        directions = StoreAddress.to(first)
        yield (
            first,
            lambda: stack.enter_context(closing(find_store("run", None, budget, directions))),
        )


def test_what_one_process_puts_the_other_reads(stores):
    first, join = stores
    second = join()
    assert first.node == second.node and second.open(3) is None
    put(first, 3)
    put(second, 12)
    assert first.held() == second.held() == [3, 12]
    assert is_whole(second.open(3), 3) and is_whole(first.open(12), 12)
    second.open(3).buffers[0][7] = 0
    assert first.open(3).buffers[0][7] == 0


def test_a_plain_store_holds_and_drops():
    store = PlainStore(10**9)
    put(store, 2)
    assert store.held() == [2] and is_whole(store.open(2), 2)
    store.drop(2)
    assert store.open(2) is None and store.drops == 1


def test_a_drop_spares_a_reader_and_then_frees_the_space(stores):
    first, join = stores
    second = join()
    put(first, 0)
    opened, drops = second.open(0), second.drops
    first.drop(0)
    assert second.drops != drops and second.open(0) is None and second.held() == []
    put(first, 0, [7])
    assert is_whole(opened, 0)
    del opened
    assert second.drops and is_whole(first.open(0), 0, [7])
    assert stored_bytes(first) < HUGE / 10


def test_of_two_writers_one_copy_stays_and_neither_waits(stores):
    first, join = stores
    slow = first.draft(5)
    report = fill(slow.allocate, 5)
    second = join()
    assert second.open(5) is None
    put(second, 5)
    slow.commit(report)
    assert is_whole(first.open(5), 5) and stored_bytes(first) < 1.5 * HUGE


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_killed_writer_leaves_no_half_shard_and_no_waste(stores):
    first, join = stores
    if (pid := os.fork()) == 0:
        try:
            fill(join().draft(1).allocate, 1)
        finally:
            os.kill(os.getpid(), signal.SIGKILL)
    os.waitpid(pid, 0)
    assert stored_bytes(first) > HUGE and first.held() == [] and first.open(1) is None
    put(join(), 1)
    assert is_whole(first.open(1), 1) and stored_bytes(first) < 1.5 * HUGE


def test_a_failed_conversion_leaves_nothing(stores):
    def convert(allocate):
        fill(allocate, 0)
        raise InputError("damaged")

    first, _ = stores
    with pytest.raises(InputError, match="damaged"):
        first.put(0, convert)
    assert first.held() == [] and stored_bytes(first) < HUGE / 10


def test_many_shards_take_no_descriptors_and_at_most_a_mapping_each(stores):
    def counts():
        return len(os.listdir("/proc/self/fd")), Path("/proc/self/maps").read_text().count("\n")  # noqa: PTH208

    first, _ = stores
    descriptors, mappings = counts()
    opened = []
    for shard in range(300):
        put(first, shard, [10, 10, 10])
        opened.append(first.open(shard))
    assert counts()[0] <= descriptors and counts()[1] < mappings + 350
    assert all(is_whole(one, shard, [10, 10, 10]) for shard, one in enumerate(opened))


def test_shared_memory_stays_within_its_budget_and_has_no_name(temporary):
    with closing(new_store("run", None, 5 * HUGE // 2)) as store:
        for shard in range(4):
            put(store, shard)
        assert 2 * HUGE < 512 * os.fstat(store.tiers[0]).st_blocks <= 5 * HUGE // 2
        assert all(is_whole(store.open(shard), shard) for shard in range(4))
        assert not list(temporary.iterdir())


def test_workers_far_from_the_master_meet_and_outlive_the_first(temporary):
    first, second = (find_store("run", None, 10**9, ELSEWHERE) for _ in range(2))
    other = find_store("other run", None, 10**9, ELSEWHERE)
    put(first, 0)
    first.close()
    third = find_store("run", None, 10**9, ELSEWHERE)
    assert first.node == second.node == third.node != other.node
    assert is_whole(third.open(0), 0) and other.held() == []
    for store in second, third, other:
        store.close()
    assert not list(temporary.iterdir())


def test_directions_to_anything_else_are_not_followed(tmp_path):
    with (tmp_path / "own").open("wb") as file:
        address = nameless.Address("0" * 16, os.getpid(), [file.fileno()] * 2, 0, "")
        assert StoreAddress("0" * 16, address=address).open(0) is None
    assert StoreAddress("0" * 16, folder=bytes(tmp_path)).open(0) is None


def test_scratch_is_made_kept_private_and_emptied_by_the_last_to_leave(tmp_path):
    scratch = tmp_path / "new" / "scratch"
    first, second = (find_store("run", str(scratch), 10**9, ELSEWHERE) for _ in range(2))
    put(first, 0)
    modes = {p.name: stat.S_IMODE(p.stat().st_mode) for p in scratch.rglob("*") if p.exists()}
    assert modes.pop(first.folder.name) == 0o700 and set(modes.values()) == {0o600}
    first.close()
    assert is_whole(second.open(0), 0)
    second.close()
    assert not list(scratch.iterdir())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_next_run_removes_a_killed_runs_files_and_no_others(tmp_path):
    scratch = tmp_path / "scratch"
    if (pid := os.fork()) == 0:
        try:
            put(named.enter(scratch, "killed"), 0)
        finally:
            os.kill(os.getpid(), signal.SIGKILL)
    os.waitpid(pid, 0)
    (dead,) = scratch.iterdir()
    own = [scratch / "0.shard", scratch / "degas-zmq-shards-mine" / "0.shard"]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    link = scratch / (dead.name[:-16] + "0" * 16)
    link.symlink_to(own[1].parent)
    with closing(named.enter(scratch, "live")) as live:
        assert not dead.exists()
        put(live, 0)
        named.enter(scratch, "next").close()
        assert is_whole(live.open(0), 0)
    assert [path.read_text() for path in own] == ["mine"] * 2 and link.exists()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_scratch_still_serves_and_no_run_is_taken_for_dead(
    tmp_path, monkeypatch, number
):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    scratch = tmp_path / "scratch"
    with closing(named.enter(scratch, "run")) as first:
        put(first, 0)
        named.enter(scratch, "run").close()
        named.enter(scratch, "other").close()
        assert is_whole(first.open(0), 0)
    assert not list(scratch.iterdir())


def test_the_default_budget_heeds_a_slurm_job(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "5")
    assert Budget.of(None, 5).limit == 400 << 20 and Budget.of(2, 5).limit == 2e9
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x2),3")
    for node, tasks in ("1", 4), ("2", 3), ("3", None):
        monkeypatch.setenv("SLURM_NODEID", node)
        assert launched_on_node() == tasks


def test_a_scratch_that_cannot_be_one_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write to .*file.*--scratch"):
        new_store("run", str(tmp_path / "file"), 0)
    monkeypatch.delenv("LOCAL", raising=False)
    with pytest.raises(InputError, match="set the variable"):
        new_store("run", "$LOCAL/shards", 0)
    monkeypatch.setenv("LOCAL", str(tmp_path))
    with closing(new_store("run", "$LOCAL/shards", 0)) as store:
        assert store.folder.parent == tmp_path / "shards"


@pytest.mark.parametrize(("scratch", "cause"), [(True, "No space left"), (False, "on a disk")])
def test_a_full_disk_is_an_error_and_spares_what_is_held(tmp_path, scratch, cause):
    require(can_unshare(), "mount namespaces")
    code = f"""if True:
        from degas_zmq.engine.holdings import NoRoom
        from degas_zmq.store.finding import new_store
        store = new_store("run", {str(tmp_path) if scratch else None!r}, 3_000_000)
        def convert(allocate):
            allocate(2_000_000)[:] = 1
            return b""
        store.put(0, convert)
        try:
            store.put(1, convert)
        except NoRoom as error:
            print(store.held(), store.open(0).buffers[0].sum(), error)
    """
    mount = f'mount -t tmpfs -o size=3m tmpfs {tmp_path} && TMPDIR={tmp_path} exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", mount, "-", sys.executable, "-c", code]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert out.startswith("[0] 2000000 cannot keep") and cause in out and "--scratch" in out


@pytest.mark.parametrize(("gigabytes", "processes"), [(0.6, 3), (2, 3), (2, 1), (256, 65)])
def test_the_parts_of_a_budget_add_up_to_no_more_than_it(gigabytes, processes):
    budget = Budget.of(gigabytes, processes)
    for reading in 0, 130_000_000:
        each = IMPORT_BYTES + max(budget.work_bytes, reading)
        assert processes * each + budget.shard_bytes(reading) <= gigabytes * 1e9
    assert budget.work_bytes >= 100_000_000
