"""Which portion of a grid falls to one job of a Slurm array.

Slurm tells a job how many there are, and the least and greatest index, but not the list: under
--array=1,2,4, job 4 cannot know that it is the third. So each job claims a portion, by making a
link that holds its index. That is atomic on NFS too, needs no locks, and outlasts a requeue.
"""

import os
from contextlib import suppress
from pathlib import Path

from degas_zmq.errors import InputError
from degas_zmq.experiments.folder import ExperimentFolder


def array_portion(folder: ExperimentFolder, *, claim: bool = True) -> tuple[int, int]:
    """This job's portion K of N, from 1. Outside an array it is the whole grid.

    A job first tries the portion that its index suggests, which in an evenly spaced array is free.
    Without `claim` that one is returned, and nothing is written.
    """
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return 1, 1
    array = _number("JOB_ID")
    index = _number("TASK_ID")
    least = _number("TASK_MIN")
    count = _number("TASK_COUNT")
    first = (index - least) // max(_number("TASK_STEP"), 1)
    portions = [(first + offset) % count + 1 for offset in range(count)]
    if not claim:
        return portions[0], count
    claims = folder.claims / f"{array}-of-{count}"
    with folder.writing():
        for portion in portions:
            if _owner(claims / str(portion), str(index)) == str(index):
                return portion, count
    raise InputError(
        f"an earlier array with the id {array} has claimed every part of this grid; remove "
        f"{claims}, and submit again"
    )


def _owner(claim: Path, candidate: str) -> str:
    """The index of the job that holds `claim`, which goes to `candidate` if it is free."""
    try:
        claim.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            claim.symlink_to(candidate)
        return str(claim.readlink())
    except OSError as error:
        raise InputError(
            f"cannot make the link {claim}: {error.strerror}; give another folder with --out, or "
            "give each job its part with --shard K/N"
        ) from None


def _number(name: str) -> int:
    text = os.environ.get(f"SLURM_ARRAY_{name}", "")
    if not text.isdecimal():
        raise InputError(f"--shard array needs SLURM_ARRAY_{name}, which is {text!r}; give K/N")
    return int(text)
