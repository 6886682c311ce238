"""A caller's operator by value, for the processes that the call starts.

Such a pickle never travels between a master and a worker.
"""

import pickle
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from degas_zmq.engine.operator import Operator
from degas_zmq.errors import InputError
from degas_zmq.pages import map_private, round_up
from degas_zmq.shared_memory import SharedMemory

LEAST_SHARED_BYTES = 1 << 12  # of an array; a smaller one stays in the pickle
ALIGNMENT = 64  # bytes, as the widest vector instructions like it
LIBRARIES = ("scipy.sparse", "scipy.linalg")  # slow to import, and safe to fork after
_PICKLING = threading.Lock()  # cloudpickle has one list of by-value modules for all threads


def pickled(
    value: object,
    parts: Iterable[object],
    keeps: Callable[[pickle.PickleBuffer], bool] | None = None,
) -> bytes:
    """Pickle `value`, with the code of those of the user's `parts` that cannot be imported.

    A buffer that `keeps` refuses is left out.
    """
    import cloudpickle

    makers = [maker for part in parts for maker in (type(part), getattr(part, "function", None))]
    names = {getattr(maker, "__module__", None) for maker in makers}
    with _PICKLING:
        unreachable = [sys.modules[n] for n in names if n in sys.modules and not _importable(n)]
        for module in unreachable:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(value, protocol=5, buffer_callback=keeps))
        except Exception as error:
            raise InputError(
                f"the operator cannot be copied to the workers ({error}); keep locks, files and "
                "sockets out of it, or pass workers=0"
            ) from error
        finally:
            for module in unreachable:
                cloudpickle.unregister_pickle_by_value(module)


def _importable(name: str) -> bool:
    """Whether a new interpreter would find the module; one loaded from a file's path it won't."""
    top = name.partition(".")[0]
    return top == "__main__" or any(finder.find_spec(top, None) for finder in sys.meta_path)


class SharedPickle:
    """An operator for local workers, whose large arrays the host holds once.

    Each worker maps them copy-on-write, so one that writes to an array changes only its own. The
    workers inherit `descriptors`, and get what `publish` returns. The `libraries` that it needs can
    be imported for them in the meantime.
    """

    def __init__(self, operator: Operator) -> None:
        self._buffers: list[memoryview] = []
        self._starts = [0]  # of each buffer in the shared memory, and the end of the last
        self._pickled = pickled(operator, [operator], self._keeps)
        self._memory = SharedMemory.create(self._starts[-1]) if self._buffers else None
        self.libraries = [name for name in LIBRARIES if name.encode() in self._pickled]
        self.descriptors = [] if self._memory is None else [self._memory.descriptor]

    def __call__(self) -> Operator:
        """Return a copy, with arrays of its own."""
        return _Copied(self._pickled, [bytes(buffer) for buffer in self._buffers])()

    def publish(self) -> Callable[[], Operator]:
        """Fill the shared memory. That takes long, so the workers' start should be under way."""
        data = None if self._memory is None else self._memory.reserved()
        if self._memory is None or data is None:
            return _Copied(self._pickled, [bytes(buffer) for buffer in self._buffers])
        places = []
        for start, buffer in zip(self._starts, self._buffers, strict=False):
            places.append(slice(start, start + buffer.nbytes))
            data[places[-1]] = np.frombuffer(buffer, np.uint8)
        return _Mapped(self._pickled, self._memory.descriptor, self._memory.size, places)

    def close(self) -> None:
        if self._memory is not None:
            self._memory.close()

    def _keeps(self, buffer: pickle.PickleBuffer) -> bool:
        with suppress(BufferError):  # it is not contiguous
            raw = buffer.raw()
            if raw.nbytes >= LEAST_SHARED_BYTES:
                self._buffers.append(raw)
                self._starts.append(self._starts[-1] + round_up(raw.nbytes, ALIGNMENT))
                return False
        return True


class _Copied:
    def __init__(self, pickled: bytes, buffers: list[bytes]) -> None:
        self.pickled = pickled
        self.buffers = buffers

    def __call__(self) -> Operator:
        operator: Operator = pickle.loads(self.pickled, buffers=map(bytearray, self.buffers))
        return operator


class _Mapped:
    def __init__(self, pickled: bytes, descriptor: int, size: int, places: list[slice]) -> None:
        self.pickled = pickled
        self.descriptor = descriptor
        self.size = size
        self.places = places

    def __call__(self) -> Any:
        data = map_private(self.descriptor, self.size)
        return pickle.loads(self.pickled, buffers=[data[place].data for place in self.places])
