"""The cores, memory and descriptors that this process may use.

In a container or a job they are fewer than the machine has. Whatever counts them asks here. A
limit that cannot be read is no limit. `root` is where /proc and /sys are looked for.
"""

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

ROOT = Path("/")
# A raised soft limit goes no higher: some programs visit every possible descriptor at their start,
# and a container's hard limit can be a billion.
MOST_DESCRIPTORS = 1 << 16
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's ids from here on are the batch script and salloc's shell


def usable_cores(root: Path = ROOT) -> int:
    """The least of the affinity mask, the CPU quota rounded up, and Slurm's allocation."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota(root), _slurm_cores()))


@cache
def cpu_quota(root: Path = ROOT) -> float:
    """How many cores' worth of time the control groups allow; infinity if they set no quota."""
    quotas = [math.inf]
    for group in _control_groups("cpu", root):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for pair in version_1, _numbers(group / "cpu.max"):
            if len(pair) == 2:  # the time allowed, and the period in which it is
                quotas.append(pair[0] / pair[1])
    return min(quotas)


@cache
def usable_memory_bytes(root: Path = ROOT) -> int:
    """The machine's memory, or the control groups' limit if that is less. Swap is not counted."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _control_groups("memory", root):
        limits += _numbers(group / "memory.limit_in_bytes")  # version 1
        limits += _numbers(group / "memory.max")
    return min(limits)


def job_memory_bytes() -> float:
    """What Slurm allotted on this node, even at a site that sets no control group to enforce it."""
    megabytes = _positive(os.environ.get("SLURM_MEM_PER_NODE", ""))
    each = _positive(os.environ.get("SLURM_MEM_PER_CPU", ""))
    cores = _positive(os.environ.get("SLURM_CPUS_ON_NODE", ""))
    if not megabytes and each and cores:
        megabytes = [each[0] * cores[0]]
    return megabytes[0] << 20 if megabytes else math.inf


def launched_on_node() -> int | None:
    """How many processes mpiexec or srun started on this node, if either started this one."""
    for name in "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE":
        if counts := _positive(os.environ.get(name, "")):
            return counts[0]
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]  # "4(x2),3"
    node = os.environ.get("SLURM_NODEID", "")
    return by_node[int(node)] if node.isdecimal() and int(node) < len(by_node) else None


def ranks_share_cores() -> bool:
    """Whether the launcher put more processes on this node than it has cores for.

    It may have bound this one to a single core, so the launcher's own mask is what counts.
    """
    cores = os.cpu_count() or 1
    if sys.platform == "linux":
        with suppress(OSError):
            cores = len(os.sched_getaffinity(os.getppid()))
    return (launched_on_node() or 1) > min(cores, cpu_quota())


def spare_descriptors(wanted: int) -> int:
    """How many more descriptors can be opened. If fewer than `wanted`, it raises the soft limit."""
    used = _open_descriptors()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return MOST_DESCRIPTORS
    target = MOST_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, MOST_DESCRIPTORS)
    while soft - used < wanted and target > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))
            soft = target
        except (OSError, ValueError):  # macOS has a third limit, below the hard one
            target //= 2
    return soft - used


def _open_descriptors() -> int:
    for listing in "/proc/self/fd", "/dev/fd":
        with suppress(OSError):
            return len(list(Path(listing).iterdir()))
    return 0


def _slurm_cores() -> float:
    """What Slurm allotted, which it does not enforce at every site.

    A task of `srun` has its own share. A batch script has all of the job's cores on its node.
    """
    names = ["SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"]
    step = os.environ.get("SLURM_STEP_ID", "")
    if step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP:
        names.reverse()
    for name in names:
        if counts := _positive(os.environ.get(name, "")):
            return counts[0]
    return math.inf


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control group and its visible ancestors, whose limits all hold.

    Both versions are looked at, since a machine can mount both.
    """
    memberships: dict[str, PurePosixPath] = {}  # by controller; version 2 has one, under ""
    for line in _text(root / "proc/self/cgroup").splitlines():
        if match := re.fullmatch(r"\d+:([^:]*):(/.*)", line):
            memberships |= dict.fromkeys(match[1].split(","), PurePosixPath(match[2]))
    for line in _text(root / "proc/self/mountinfo").splitlines():
        match = re.fullmatch(r"(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) \S* (\S+)", line)
        if match is None:
            continue
        mounted_group, mount_point, kind, options = map(_unescaped, match.groups())
        if kind == "cgroup" and controller not in options.split(","):
            continue
        own = memberships.get(controller if kind == "cgroup" else "")
        if own is None or not own.is_relative_to(mounted_group):
            continue
        below = own.relative_to(mounted_group)  # a container mounts its own group as the top
        if ".." not in below.parts:
            yield from (root / mount_point / group for group in (below, *below.parents))


def _unescaped(field: str) -> str:
    """mountinfo writes a space as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. "max" and -1, which mean no limit, are left out."""
    return _positive(_text(path))


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
