"""The form of the data that workers share: one buffer, by columns, with the rows shuffled.

By columns, a working set is read without touching the rest. With the rows shuffled once, any range
of them is a random sample, so a block is a range. A last column of ones stands for the intercept.
Dense values keep the narrowest of uint8, float32 and float64 that holds them exactly.
"""

import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Matrix
from degas_zmq.errors import InputError, RunError
from degas_zmq.native import function
from degas_zmq.pages import HUGE, make_huge, map_shared

Bytes = NDArray[np.uint8]
KINDS = ("uint8", "float32", "float64", "sparse")
CHUNK_VALUES = 1 << 22  # converted at a time


class Layout(Struct, frozen=True):
    kind: str
    samples: int
    width: int  # features, and the column of ones
    entries: int  # sparse: values stored. Dense: values from one column to the next.

    @property
    def nbytes(self) -> int:
        if self.kind == "sparse":
            return 8 * (self.width + 1) + 12 * self.entries
        return self.width * self.entries * np.dtype(self.kind).itemsize


class Store:
    """Views of a buffer. Dense: `values[j, i]`. Sparse: `starts`, `rows` and `values`, as CSC."""

    def __init__(self, buffer: Bytes, layout: Layout) -> None:
        if layout.kind not in KINDS or buffer.size != layout.nbytes:
            raise RunError("the shared data does not have the size that the master stated")
        self.buffer = buffer
        self.layout = layout
        self.sparse = layout.kind == "sparse"
        self.values: NDArray[Any]
        if self.sparse:
            starts, values, rows = np.split(
                buffer, np.cumsum([layout.width + 1, layout.entries]) * 8
            )
            self.starts, self.rows = starts.view(np.int64), rows.view(np.int32)
            self.values = values.view(np.float64)
        else:
            self.values = buffer.view(layout.kind).reshape(layout.width, layout.entries)

    @classmethod
    def described_by(cls, buffer: Bytes, params: Mapping[str, Any]) -> "Store":
        return cls(buffer, Layout(*(params[n] for n in ("kind", "samples", "width", "entries"))))


def plan_layout(matrix: Matrix) -> Layout:
    samples, features = matrix.shape
    if samples >= 2**31:
        raise InputError(f"the data has {samples:,} samples; use fewer than 2**31")
    if isinstance(matrix, Csr):
        return Layout("sparse", samples, features + 1, int(matrix.indptr[-1]) + samples)
    kind = next((k for k in KINDS[:2] if _holds(np.dtype(k), matrix)), "float64")
    return Layout(kind, samples, features + 1, -(-samples // 64) * 64)


def fill(store: Store, matrix: Matrix, order: NDArray[np.int64], threads: int = 1) -> None:
    """Write `matrix` into a zeroed `store`; row `i` there is row `order[i]` here."""
    samples, features = matrix.shape
    if isinstance(matrix, Csr):
        source = (matrix.indptr, matrix.indices, matrix.values, order, samples, features)
        function("data", "rows_to_columns", "IJDIiiIJD:v")(
            *source, store.starts, store.rows, store.values
        )
        store.starts[-1] = store.layout.entries
        store.rows[-samples:], store.values[-samples:] = np.arange(samples), 1.0
        return
    store.values[-1, :samples] = 1
    threads = min(threads, 1 + matrix.size // CHUNK_VALUES, features)

    def fill_share(thread: int) -> None:
        own = slice(features * thread // threads, features * (thread + 1) // threads)
        _fill_dense(store.values[own], matrix[:, own], order)

    _in_parallel(fill_share, threads)


@contextmanager
def shared_buffer(size: int, path: Path | None, threads: int = 1) -> Iterator[tuple[Bytes, str]]:
    """Zeroed memory that other processes can map, and the path by which they do.

    It is the file `path`, removed afterwards. Without one it has no name where the system allows,
    so that even SIGKILL leaves nothing behind.
    """
    with ExitStack() as stack:
        try:
            nameless = hasattr(os, "memfd_create") and Path(f"/proc/{os.getpid()}/fd").is_dir()
            if path is None and nameless:
                descriptor = os.memfd_create("degas-zmq")
                name = f"/proc/{os.getpid()}/fd/{descriptor}"
                stack.callback(os.close, descriptor)
                os.ftruncate(descriptor, size)
            else:
                descriptor, name = _named_file(stack, size, path)
            buffer = map_shared(descriptor, size, mmap.PROT_READ | mmap.PROT_WRITE)
        except OSError as error:
            raise RunError(
                f"cannot write the workers' copy of the data ({size / 1e6:,.0f} MB) to "
                f"{path or 'shared memory'}: {error.strerror}; free some space"
            ) from None
        if path is None:
            shares = min(threads, 1 + size // (4 * HUGE))
            step = -(-size // (shares * HUGE)) * HUGE
            _in_parallel(lambda share: make_huge(buffer[share * step :][:step]), shares)
        yield buffer, name


def _named_file(stack: ExitStack, size: int, path: Path | None) -> tuple[int, str]:
    if path is None:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="degas-zmq-")), "data")
    path.unlink(missing_ok=True)  # workers of an earlier master may still have it mapped
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    stack.callback(path.unlink, missing_ok=True)
    stack.callback(os.close, descriptor)
    os.ftruncate(descriptor, size)
    if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, not SIGBUS later
        os.posix_fallocate(descriptor, 0, size)
    return descriptor, str(path.absolute())


def _holds(dtype: np.dtype[Any], matrix: NDArray[Any]) -> bool:
    if np.can_cast(matrix.dtype, dtype):
        return True
    matrix = matrix.T if matrix.flags.f_contiguous else matrix
    step = max(1, (1 << 16) // matrix.shape[1])
    with np.errstate(all="ignore"):
        parts = (matrix[top : top + step] for top in range(0, len(matrix), step))
        return all(np.array_equal(part.astype(dtype), part) for part in parts)


def _fill_dense(out: NDArray[Any], matrix: NDArray[Any], order: NDArray[np.int64]) -> None:
    samples, features = matrix.shape
    transpose = function("data", "transpose", "piIiiipi:v")
    size, step = out.itemsize, out.strides[0]
    if matrix.dtype == out.dtype and matrix.strides[1] == size:
        transpose(matrix, matrix.strides[0], order, samples, features, size, out, step)
    elif abs(matrix.strides[0]) < abs(matrix.strides[1]):  # by columns already
        for j in range(features):
            out[j, :samples] = matrix[:, j].take(order)
    else:
        height = max(64, CHUNK_VALUES // max(features, 1) // 64 * 64)
        for top in range(0, samples, height):
            part = matrix[order[top : top + height]].astype(out.dtype, order="C", copy=False)
            rows = np.arange(len(part))
            transpose(part, part.strides[0], rows, len(part), features, size, out[:, top:], step)


def _in_parallel(job: Callable[[int], None], count: int) -> None:
    errors: list[BaseException] = []

    def guarded(number: int) -> None:
        try:
            job(number)
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=guarded, args=(t,)) for t in range(1, count)]
    for thread in threads:
        thread.start()
    guarded(0)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
