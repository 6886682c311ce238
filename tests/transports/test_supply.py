"""A real catalog's shards on their way from the source, or through the master, to a node."""

from contextlib import closing

import numpy as np
import pytest

from degas_zmq.data.catalog import open_source
from degas_zmq.data.options import ReadOptions
from degas_zmq.engine.holdings import Absent
from degas_zmq.launch.inline import InlinePool
from degas_zmq.store.holdings import NodeHoldings, NodeOptions
from degas_zmq.store.supply import supplied
from tests.clusters.parts import Parts, shards_in
from tests.glm.plans import open_arrays
from tests.support import wait_for


class OpenPool(InlinePool):
    is_open = True
    run_name = "run"


@pytest.fixture
def parts(tmp_path):
    return Parts(tmp_path)


def work_on(parts, **options):
    catalog = open_source(ReadOptions(data=str(parts.folder), target="y"), 0)
    return supplied(catalog, OpenPool(), None, **options)


def node(work, scratch=None):
    holdings = NodeHoldings(NodeOptions(scratch and str(scratch)))
    holdings.join(work.job, work.arrays)
    return closing(holdings)


def forward(supply, holdings, shard):
    offset = 0
    while shard not in holdings.held():
        (chunk,) = wait_for(lambda at=offset: (c := supply.read(shard, at)) is not None and [c])
        holdings.receive(shard, offset, chunk)
        offset += chunk.size
    supply.release(shard)


def test_a_forwarded_shard_is_the_one_that_a_node_reads_itself(parts, tmp_path):
    with (
        work_on(parts, scratch=str(tmp_path / "master")) as work,
        node(work, tmp_path / "reads") as reads,
        node(work, tmp_path / "blind") as blind,
    ):
        for shard in range(len(work.supply.sizes)):
            reads.load(shard)
            forward(work.supply, blind, shard)
            assert blind.report(shard) == reads.report(shard)
            pairs = zip(blind.open(shard), reads.open(shard), strict=True)
            assert all(np.array_equal(*pair) for pair in pairs)
        assert not shards_in(tmp_path / "master")
    assert not [
        path for name in ("master", "reads", "blind") for path in (tmp_path / name).iterdir()
    ]


def test_a_siblings_drop_is_noticed_only_for_a_shard_in_use(parts, tmp_path):
    with work_on(parts) as work, node(work, tmp_path) as one, node(work, tmp_path) as other:
        for shard in 0, 1:
            one.load(shard)
        other.open(0)
        one.drop(1)
        assert other.dropped == 0
        one.drop(0)
        assert other.dropped == 1
        with pytest.raises(Absent):
            other.open(0)


def test_a_node_keeps_its_shards_for_a_resumed_master_unless_the_files_changed(parts, tmp_path):
    with closing(NodeHoldings(NodeOptions(str(tmp_path / "scratch")))) as holdings:
        for kept, then in ([], None), ([0], 2.0), ([], None):
            with work_on(parts) as work:
                holdings.join(work.job, work.arrays)
                assert holdings.held() == kept
                holdings.load(0)
            if then:
                parts.write(5, scale=then)


def test_the_masters_node_keeps_what_nobody_could_read_again(parts, tmp_path):
    catalog = open_arrays(parts.X, parts.y[None], None, 0)
    with (
        supplied(catalog, OpenPool(), None, scratch=str(tmp_path / "master")) as work,
        node(work) as beside,
    ):
        beside.drop(0)
        assert beside.held() == [0] and beside.report(0) == work.supply.reports[0]
