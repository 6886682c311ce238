import compileall
import subprocess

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
