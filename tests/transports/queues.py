"""A whole transport in one file: workers on threads, joined to the master by queues."""

import asyncio
import threading
from queue import Empty, SimpleQueue

from degas_zmq.launch.base import Pool
from degas_zmq.launch.work import make_worker
from degas_zmq.store.holdings import NodeHoldings
from degas_zmq.transports.serving import LINGER_SECONDS, serve
from degas_zmq.transports.working import run_worker


def take(queue, seconds):
    try:
        return queue.get(timeout=seconds)
    except Empty:
        return None


class MasterChannel:
    can_change_threads = True

    def __init__(self):
        self.inbox = SimpleQueue()
        self.workers = {}
        self.lock = threading.Lock()  # so that nothing wakes a loop after `stop`
        self.wake = None

    def start(self, wake, refuse):
        loop = asyncio.get_running_loop()
        self.wake = lambda: loop.call_soon_threadsafe(wake)

    def stop(self):
        with self.lock:
            self.wake = None

    def receive(self, linger):
        return take(self.inbox, LINGER_SECONDS if linger else 0)

    def send(self, name, data):
        self.workers[name].inbox.put(data)
        return True


class WorkerChannel:
    def __init__(self, name, master, closed):
        self.name, self.master, self.closed = name, master, closed
        self.inbox = SimpleQueue()
        master.workers[name] = self

    def send(self, data):
        self.master.inbox.put((self.name, data))
        with self.master.lock:
            if self.master.wake is not None:
                self.master.wake()

    send_beat = send

    def receive(self, seconds):
        return take(self.inbox, seconds)

    def silent(self, seconds):
        return self.closed.is_set()


class QueuePool(Pool):
    transport = "queues"

    def __init__(self, workers, operator, *, bind, advertise, fork):
        self.size = workers
        self.channel = MasterChannel()
        self.closed = threading.Event()
        self.threads = [
            threading.Thread(target=self.work, args=(b"%d" % number, operator))
            for number in range(workers)
        ]
        for thread in self.threads:
            thread.start()

    def work(self, name, operator):
        holdings = NodeHoldings()
        run_worker(make_worker(holdings, operator), WorkerChannel(name, self.channel, self.closed))
        holdings.close()

    async def serve(self, master, watch):
        await serve(master, self.channel, watch)

    def close(self):
        self.closed.set()
        for thread in self.threads:
            thread.join()


POOL = QueuePool
