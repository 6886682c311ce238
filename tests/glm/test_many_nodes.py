"""The stand-ins of benchmarks/many_nodes.py pose the problem that they claim to."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from msgspec.structs import replace

from degas_zmq.data.options import ReadOptions
from degas_zmq.glm.fits import Fits
from tests.glm.cluster import named
from tests.glm.test_spread import check
from tests.support import make_problem


@pytest.mark.parametrize("method", ["rows", "columns"])
def test_a_repeated_shard_has_the_optimum_of_the_shard(tmp_path, monkeypatch, method):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # undoes what the import sets
    from benchmarks import many_nodes, stand_ins

    monkeypatch.setattr("degas_zmq.glm.staged.model_rows.AMPLE_ENTRIES", 1)
    plan = replace(many_nodes.PLAN, l1=[0.01], relative=False, method=method)
    monkeypatch.setattr(many_nodes, "PLAN", plan)
    X, y = make_problem("logistic", 4000, 8, 0)
    for name in "ab":
        pq.write_table(pa.table(named(X, y=y)), tmp_path / f"{name}.parquet")
    data = stand_ins.Repeated(ReadOptions(data=str(tmp_path), target="y"), 1e6, len(y))
    data.sizes = [64 << 20] * len(data.sizes)  # small data would not be spread
    cluster = many_nodes.Cluster(data, stand_ins.Costs(), nodes=4, cores=2)
    cluster.run()
    assert cluster.master.status == "converged", cluster.master.error
    assert len(cluster.master.run.units) > 1
    check(Fits.from_state(cluster.master.run.latest.state), "logistic", X, y, 0.01, 0.0)
