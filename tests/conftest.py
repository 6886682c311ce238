import compileall
import gc
import os
import subprocess
from unittest import mock

import pytest

import degas_zmq
from tests import scheduling
from tests.support import COMMAND


def pytest_configure(config):
    # Under PYTHONDONTWRITEBYTECODE, each of hundreds of processes would compile the product anew.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(degas_zmq.__path__[0], quiet=2)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return scheduling.process_count()


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        scheduling.arrange(items)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the libraries and all the tests


@pytest.fixture
def one_core():
    """Keeps a test and its processes to one core.

    Local workers that each have a core poll it between tasks. Beside other tests, that triples the
    cost of a run of many short tasks.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture
def launch():
    """Starts `degas-zmq` in the background, and kills what is still running afterwards."""
    processes = []

    def start(*arguments, **options):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([*COMMAND, *map(str, arguments)], **streams | options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate(timeout=30)


@pytest.fixture(autouse=True, scope="module")
def own_environment():
    """A Dask cluster sets thread counts in this process, which later commands would inherit."""
    with mock.patch.dict(os.environ):
        yield
