"""Runs `degas-zmq` in a fork of a process that has already imported the libraries.

Those imports are most of a small command's time. The command is still a process of its own, with
its own folder, environment, streams and exit status, and it imports the product's modules itself.

As a script, this is the server. For each request it forks a monitor, which forks the command and
answers with two lines: the command's process id, and then its exit status.
"""

import atexit
import io
import json
import os
import resource
import runpy
import selectors
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

# None of these starts a thread, which a fork would lose. PyArrow does, and so pandas.
LIBRARIES = (
    *("asyncio", "click", "msgspec", "threadpoolctl", "tomllib", "zipfile", "zmq", "zmq.asyncio"),
    *("numpy", "numpy.random", "scipy.sparse"),
    *("matplotlib.figure", "matplotlib.backends.backend_svg"),
)
# Prefixes of the variables that the loader, the interpreter or those libraries read as they start.
READ_AT_START = (
    *("LD_", "MALLOC_", "GLIBC_", "PYTHON", "LANG", "LC_", "TZ"),
    *("OMP_", "OPENBLAS_", "MKL_", "NPY_", "SCIPY_", "MPL"),
)
LIMITS = (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE, resource.RLIMIT_NOFILE)


def inheritance(environment):
    """What a new process would take from this one, and a fork of the server cannot be given."""
    status = Path("/proc/self/status").read_text().splitlines()
    return (
        {name: value for name, value in environment.items() if name.startswith(READ_AT_START)},
        [line for line in status if line.startswith(("Umask", "Uid", "Cpus_allowed"))],
        [resource.getrlimit(limit) for limit in LIMITS],
    )


USUAL = inheritance(os.environ) if sys.platform == "linux" else None


def can_run(cwd=None, env=None, **others):
    """Whether a fork would act as a process started with these options of `subprocess.run`."""
    return not others and USUAL and inheritance(os.environ if env is None else env) == USUAL


@cache
def server():
    """The socket on which the server takes requests. It ends when this process does."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,  # so that `sys.stdout` is set up for a pipe
            stderr=subprocess.PIPE,
            pass_fds=[theirs.fileno()],
            cwd="/",
            env={name: value for name, value in os.environ.items() if name != "TMPDIR"},
        )
    assert ours.recv(1), process.communicate()[1].decode()
    atexit.register(process.communicate)
    atexit.register(process.kill)
    atexit.register(ours.close)
    return ours


def run(arguments, timeout, cwd=None, env=None):
    """Like `subprocess.run`, with the output captured as text."""
    request = [arguments, str(Path(cwd or ".").resolve()), dict(os.environ if env is None else env)]
    requests = server()
    with ExitStack() as stack:
        channel, out, err = (stack.enter_context(end) for end in submit(requests))
        channel.write(json.dumps(request, default=os.fspath).encode() + b"\n")
        pid = int(channel.readline())
        try:
            status, *printed = read_to_the_end([channel, out, err], timeout)
        except BaseException as error:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
            if isinstance(error, TimeoutError):
                raise subprocess.TimeoutExpired(arguments, timeout) from None
            raise
    texts = (io.TextIOWrapper(io.BytesIO(data)).read() for data in printed)
    return subprocess.CompletedProcess(arguments, int(status), *texts)


def submit(requests):
    """Asks for a fork. Returns the channel to its monitor, and its standard output and error."""
    channel = [end.detach() for end in socket.socketpair()]
    ours, theirs = zip(channel, os.pipe(), os.pipe(), strict=True)
    socket.send_fds(requests, [b"."], theirs)
    for descriptor in theirs:
        os.close(descriptor)
    return map(io.FileIO, ours, ("r+", "r", "r"))


def read_to_the_end(files, timeout):
    held = {file: bytearray() for file in files}
    deadline = None if timeout is None else time.monotonic() + timeout
    with selectors.DefaultSelector() as waiting:
        for file in files:
            waiting.register(file, selectors.EVENT_READ)
        while waiting.get_map():
            if deadline and time.monotonic() > deadline:
                raise TimeoutError
            for key, _ in waiting.select(deadline and deadline - time.monotonic()):
                if part := key.fileobj.read(1 << 16):
                    held[key.fileobj] += part
                else:
                    waiting.unregister(key.fileobj)
    return held.values()


def serve(requests):
    """Returns only in a monitor, with the descriptors of its request."""
    for name in LIBRARIES:
        import_module(name)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # monitors leave no zombies
    requests.send(b".")
    while descriptors := socket.recv_fds(requests, 1, 3)[1]:
        if os.fork() == 0:
            requests.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return descriptors
        for descriptor in descriptors:
            os.close(descriptor)
    sys.exit()


def monitor(channel, out, err):
    """Returns only in the command's process, with the request."""
    for descriptor, standard in (out, 1), (err, 2):
        os.dup2(descriptor, standard)
        os.close(descriptor)
    with io.BufferedReader(io.FileIO(channel, "r+")) as reader:
        request = json.loads(reader.readline())
        if (pid := os.fork()) == 0:
            return request
        try:
            os.write(channel, b"%d\n" % pid)
            os.write(channel, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)


def become_the_command(arguments, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    sys.path.insert(0, folder)  # as `python -m` does
    sys.argv[1:] = arguments
    runpy.run_module("degas_zmq", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    become_the_command(*monitor(*serve(socket.socket(fileno=int(sys.argv[1])))))
