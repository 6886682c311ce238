import subprocess

import pytest

from tests.support import COMMAND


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
