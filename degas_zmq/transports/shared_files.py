"""Files that several processes use, on one machine or on many.

NFS promises little: a reader that opens a file sees what a writer had written when it closed it.
Each machine also remembers for up to a minute what a folder held, and what it did not hold.
"""

import errno
import fcntl
import os
from contextlib import suppress
from pathlib import Path


def refresh(path: Path) -> None:
    """Make this machine ask the server anew whether `path` exists, and which file it is.

    Opening its folder does so or, while that seems to be missing, the nearest one above it.
    """
    for folder in path.parents:
        with suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
            return


def try_lock(descriptor: int, length: int = 0, start: int = 0) -> bool:
    """False only if another process holds those bytes. A file system without locks stops nobody."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
