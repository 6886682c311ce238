"""Local worker processes, and the supervisor that owns them.

The supervisor imports once and forks each worker, so workers start in milliseconds and share
their code pages. It restarts those that die. When its socket to the parent closes, which SIGKILL
also brings about, it kills them all and removes the private folder. The order that it takes from
its parent over that socket is the only pickle in the product.

It leads a process group, so that Ctrl-C reaches the master alone, but stays in its parent's
session. Linux divides time evenly between sessions: in another, a worker that polls would keep
the master waiting, and `nice` would not apply to it.
"""

import ctypes
import os
import pickle
import select
import shutil
import signal
import socket
import sys
import tempfile
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, NoReturn

import msgspec

from degas_zmq.resources import usable_cores
from degas_zmq.transports.local.preparing import prepared_to_fork
from degas_zmq.transports.local.threads import set_threads, thread_variables

RESTARTS = 5  # of each worker: enough for accidents, and soon over for a fault that recurs
GAVE_UP = 70  # the exit status of a worker that has said why, and is not restarted
PARENT_MILLISECONDS = 1_000  # between checks that the parent lives
LONGEST_FOLDER = 70  # characters; an ipc:// path has at most 107
_LENGTH_BYTES = 8  # an order opens with its length
_READ_BYTES = 1 << 20
_PR_SET_PDEATHSIG = 1
_DISMISSAL = b"."  # a socket that closes without it means that the parent died


class Exit(NamedTuple):
    pid: int
    status: int  # negative: the signal
    restarted: bool


def private_folder() -> Path:
    """A folder for this user alone, with a path short enough for an ipc:// endpoint."""
    base = tempfile.gettempdir()
    if len(base) >= LONGEST_FOLDER:
        base = "/tmp"
    return Path(tempfile.mkdtemp(prefix="degas-zmq-", dir=base))


class Supervisor:
    """The parent's handle on the supervisor of `count` workers.

    With `fork`, the supervisor is a fork of this process, which must have no other thread.
    Without, it is a new interpreter that imports the modules in `preload` while it waits for the
    order. It and the workers have the descriptors that are `inherited`.
    """

    socket: socket.socket
    unread: bytes  # the start of a line about an exit
    gone: bool  # whether the supervisor has died

    def __init__(
        self, count: int, *, fork: bool, preload: str, inherited: Sequence[int] = ()
    ) -> None:
        self.count = count
        self.inherited = inherited
        self.folder = private_folder()
        self.preload = preload
        self.stdout = 2 if fork else None  # a command keeps standard output to itself
        self.revivals = 0
        self.order = b""
        self._open(fork=fork)

    def start(self, target: Callable[[], int], prepare: Callable[[], None] | None = None) -> None:
        """Run `target`, which returns an exit status, in each worker.

        Several workers share the memory of what `prepare` makes first, if it leaves the supervisor
        fit to fork. Otherwise they start as if it had not been called.
        """
        order = pickle.dumps((target, prepare if self.count > 1 else None))
        self.order = len(order).to_bytes(_LENGTH_BYTES) + order
        self._tell(self.order)

    def revive(self) -> bool:
        """Replace a supervisor that is `gone`, and its workers. False after too many."""
        if self.revivals >= RESTARTS or not self.folder.exists():
            return False
        self.revivals += 1
        self._reap()
        self._open(fork=False)
        self._tell(self.order)
        return True

    def exits(self, *, wait: bool = False) -> list[Exit]:
        """The workers that have ended since the last call."""
        try:
            received = self.socket.recv(1 << 16, 0 if wait else socket.MSG_DONTWAIT)
        except BlockingIOError:
            return []
        except OSError:
            received = b""
        self.gone = not received
        *lines, self.unread = (self.unread + received).split(b"\n")
        return [Exit(*msgspec.json.decode(line)) for line in lines]

    def dismiss(self) -> None:
        """Start ending the workers, without waiting."""
        with suppress(OSError):
            self.socket.send(_DISMISSAL, socket.MSG_DONTWAIT)
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.dismiss()
        self._reap()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _open(self, *, fork: bool) -> None:
        self.unread = b""
        self.gone = False
        self.socket, theirs = socket.socketpair()
        with theirs:
            arguments = (theirs.fileno(), self.count, str(self.folder), self.preload)
            self._wait = self._fork(arguments) if fork else self._spawn(arguments)

    def _tell(self, order: bytes) -> None:
        with suppress(OSError):  # a supervisor that is gone shows in `exits`
            self.socket.sendall(order)

    def _reap(self) -> None:
        self.socket.close()
        with suppress(ChildProcessError, ProcessLookupError):  # the caller ignores SIGCHLD
            os.kill(self.pid, signal.SIGCONT)  # a stopped supervisor would never end
            self._wait()

    def _fork(self, arguments: tuple[int, int, str, str]) -> Callable[[], object]:
        sys.stdout.flush()
        sys.stderr.flush()
        pid = self.pid = os.fork()
        if pid == 0:
            self.socket.close()
            os.setpgid(0, 0)
            os.dup2(2, 1)  # standard output is the command's
            supervise(*arguments)
        return lambda: os.waitpid(pid, 0)

    def _spawn(self, arguments: tuple[int, int, str, str]) -> Callable[[], object]:
        import subprocess

        process = subprocess.Popen(
            _command_line(arguments),
            stdin=subprocess.DEVNULL,
            stdout=self.stdout,
            pass_fds=[arguments[0], *self.inherited],
            env={**os.environ, **thread_variables(1)},
            process_group=0,
        )
        self.pid = process.pid
        return process.wait


def _command_line(arguments: tuple[object, ...]) -> list[str]:
    path = [str(entry) for entry in sys.path]
    code = f"import sys; sys.path[:] = {path!r}; import {__name__} as n; n.supervise{arguments}"
    return [sys.executable, "-c", code]


def supervise(
    descriptor: int, count: int, folder: str, preload: str, is_afresh: bool = False
) -> NoReturn:
    """The supervisor process. One that `is_afresh` takes its order from its former self."""
    children: dict[int, int] = {}  # pid: restarts so far
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        for number in (signal.SIGTTIN, signal.SIGTTOU):  # or the terminal could stop a worker
            signal.signal(number, signal.SIG_IGN)
        parent = socket.socket(fileno=descriptor)
        for name in preload.split():
            with suppress(ModuleNotFoundError):  # the workers will say so, if they need it
                import_module(name)
        kept = Path(folder, "order")
        if is_afresh:
            order = bytearray(kept.read_bytes())
            kept.unlink()
        else:
            order = _read(parent, int.from_bytes(_read(parent, _LENGTH_BYTES)))
        target, prepare = pickle.loads(order)
        if prepare is not None and not is_afresh:
            afresh = _command_line((descriptor, count, folder, preload, True))
            if not prepared_to_fork(prepare, parent, partial(_end, folder, children)):
                kept.write_bytes(order)
                parent.set_inheritable(True)
                os.execv(afresh[0], afresh)
        del order  # it may hold a large operator
        _keep_running(parent, target, count, children)
    except ConnectionError:
        pass
    except BaseException:
        traceback.print_exc()
    finally:
        signal.set_wakeup_fd(-1)
        _end(folder, children)


def _end(folder: str, children: dict[int, int]) -> NoReturn:
    for pid in children:
        os.kill(pid, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)
    for pid in children:
        os.waitpid(pid, 0)
    os.killpg(os.getpid(), signal.SIGKILL)  # itself, and whatever an operator has started
    os._exit(0)


def _read(parent: socket.socket, size: int) -> bytearray:
    received = bytearray()
    while len(received) < size:
        if not (part := parent.recv(min(size - len(received), _READ_BYTES))):
            raise ConnectionResetError
        received += part
    return received


def _keep_running(
    parent: socket.socket, target: Callable[[], int], count: int, children: dict[int, int]
) -> None:
    """Start `count` workers and restart those that die, until the parent dismisses them or dies."""
    signalled, signalling = socket.socketpair()
    signalling.setblocking(False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(signalling.detach(), warn_on_full_buffer=False)
    waiting = select.poll()
    for sock in (parent, signalled):
        waiting.register(sock, select.POLLIN)
    threads = max(usable_cores() // count, 1)
    starter = os.getppid()
    for _ in range(count):
        children[_fork_worker(parent, target, threads)] = 0
    # The check of the parent's id covers a fork of it that holds the socket open.
    while os.getppid() == starter:
        ready = dict(waiting.poll(PARENT_MILLISECONDS))
        if parent.fileno() in ready:
            with suppress(ConnectionError):
                if parent.recv(1) == _DISMISSAL:
                    return
            break
        if ready:
            signalled.recv(4096)
        while children:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                break
            restarts = children.pop(pid)
            status = os.waitstatus_to_exitcode(wait_status)
            again = status not in (0, GAVE_UP) and restarts < RESTARTS
            if again:
                children[_fork_worker(parent, target, threads)] = restarts + 1
            parent.sendall(msgspec.json.encode(Exit(pid, status, again)) + b"\n")
    with suppress(OSError):
        os.write(2, b"degas-zmq: ending the local workers: the process that started them is gone\n")


def _fork_worker(parent: socket.socket, target: Callable[[], int], threads: int) -> int:
    """Returns the worker's pid. The worker dies with the supervisor."""
    supervisor = os.getpid()
    if pid := os.fork():
        return pid
    status = 1
    try:
        parent.close()
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        sys.stdout = open(1, "w", buffering=1, closefd=False)  # noqa: SIM115
        set_threads(threads)
        if os.getppid() == supervisor:
            status = target()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)
