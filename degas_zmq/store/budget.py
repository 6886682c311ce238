"""How a node's memory is divided among its processes' imports, their arithmetic and the shards.

Anonymous and shared memory count. Mapped files do not: the kernel takes their pages back.
"""

from msgspec import Struct

from degas_zmq.resources import job_memory_bytes, usable_memory_bytes

IMPORT_BYTES = 60_000_000  # of a process with NumPy, SciPy and Arrow loaded
DEFAULT_SHARE = 0.8  # of the machine's memory; the rest is for the kernel and the page cache
# Arithmetic gets a quarter of what the imports leave. Where that is less than a process can use
# for a Hessian or a slab, it gets up to three quarters, since shards can be mapped and it cannot.
LEAST_WORK_SHARE = 0.25
MOST_WORK_SHARE = 0.75
AMPLE_WORK_BYTES = 256_000_000
LEAST_WORK_BYTES = 32_000_000  # nothing runs in less, whatever the limit says


class Budget(Struct, frozen=True):
    """The `limit` in bytes of `processes` processes together."""

    limit: int
    processes: int

    @classmethod
    def of(cls, max_gigabytes: float | None, processes: int) -> "Budget":
        """By default, what the machine, the container or the job allows."""
        if max_gigabytes is None:
            return cls(
                int(DEFAULT_SHARE * min(usable_memory_bytes(), job_memory_bytes())), processes
            )
        return cls(int(max_gigabytes * 1e9), processes)

    @property
    def work_bytes(self) -> int:
        """What one process may spend on arithmetic."""
        spare = self.limit / self.processes - IMPORT_BYTES
        tight = min(MOST_WORK_SHARE * spare, AMPLE_WORK_BYTES)
        return int(max(LEAST_WORK_SHARE * spare, tight, LEAST_WORK_BYTES))

    def shard_bytes(self, reading_bytes: int) -> int:
        """What is left for shards. A process reads or computes, but never both at once."""
        each = IMPORT_BYTES + max(self.work_bytes, reading_bytes)
        return max(self.limit - self.processes * each, 0)
