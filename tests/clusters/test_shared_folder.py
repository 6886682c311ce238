"""The run folder on a network file system: two hosts mount one folder, each with its own cache."""

import json

import pytest

from tests.clusters.machines import installed
from tests.clusters.test_network import MASTER, WORKER, ends
from tests.support import COMMAND, require, result_of, wait_for

pytestmark = pytest.mark.parametrize("lasso", [(10_000,)], indirect=True)  # 2.4 MB


class Mounts:
    """Both hosts know the server's folder as `home`. The test itself looks at the server's."""

    def __init__(self, new_host, tmp_path, lasso):
        require(installed("bindfs"), "bindfs")
        self.here, self.there, self.lasso = new_host(), new_host(), lasso
        self.here.wire(self.there, "eth1", MASTER, WORKER)
        server, home = tmp_path / "server", tmp_path / "home"
        for folder in server, home:
            folder.mkdir()
        for host in self.here, self.there:
            mount = host.start("bindfs", server, home)
            error = mount.communicate(timeout=60)[1]
            require(mount.returncode == 0, f"FUSE ({error.strip()})")
        self.run, self.stored = home / "run", server / "run"

    def master(self):
        flags = ["--out", self.run, "--method", "rows", "--bind", MASTER]
        process = self.here.start(*COMMAND, "master", self.lasso.config, *flags)
        wait_for((self.stored / "connect.json").exists)
        return process

    def worker(self):
        return self.there.start(*COMMAND, "worker", self.run)

    def received_bytes(self):
        (link,) = json.loads(self.there.run("ip", "-j", "-s", "link", "show", "eth1"))
        return link["stats64"]["rx"]["bytes"]


@pytest.fixture
def mounts(new_host, tmp_path, lasso):
    return Mounts(new_host, tmp_path, lasso)


def test_a_worker_maps_the_data_through_its_own_mount(mounts, lasso):
    worker = mounts.worker()  # before the run folder exists
    ends(mounts.master())
    ends(worker)
    lasso.check(mounts.stored)
    assert mounts.received_bytes() < lasso.X.nbytes / 2
    seen = json.loads(mounts.there.run(*COMMAND, "status", mounts.run, "--json"))
    assert seen["status"] == "converged"
    assert not [file for file in mounts.stored.iterdir() if "hidden" in file.name]


def test_a_copy_that_does_not_match_is_fetched_from_the_master(mounts, lasso, tmp_path):
    master = mounts.master()
    zeros = tmp_path / "zeros"
    zeros.write_bytes(bytes((mounts.stored / "data.bin").stat().st_size))
    mounts.there.run("mount", "--bind", zeros, mounts.run / "data.bin")
    ends(mounts.worker())
    ends(master)
    lasso.check(mounts.stored)
    assert mounts.received_bytes() > lasso.X.nbytes
    assert not result_of(mounts.stored)["warnings"]
