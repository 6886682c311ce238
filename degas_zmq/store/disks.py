"""What kind of file system a folder is on, and how much room it has."""

import ctypes
import os
import sys
from pathlib import Path

# The f_type of Linux's statfs.
_IN_MEMORY = {0x01021994, 0x858458F6}  # tmpfs, ramfs
_ON_LOCAL_DISK = {
    0xEF53,  # ext2 to ext4
    0x58465342,  # XFS
    0x9123683E,  # Btrfs
    0x2FC12FC1,  # ZFS
    0xF2F52010,  # F2FS
    0x794C7630,  # overlay
}
_STATFS_WORDS = 32  # more than the structure has


def spill_folder() -> str:
    """The temporary folder for shards that memory cannot hold, or "" if there is none on a disk.

    A Slurm job's own node-local folder comes first, at sites that give one. Where the usual folder
    is memory itself, and the user has not chosen it, /var/tmp stands in.
    """
    import tempfile

    try:
        folder = tempfile.gettempdir()
    except OSError:
        return ""
    choices = [folder] if os.environ.get("TMPDIR") else [folder, "/var/tmp"]
    for choice in os.environ.get("SLURM_TMPDIR", ""), *choices:
        if os.access(choice, os.W_OK) and _kind(choice) not in _IN_MEMORY:
            return choice
    return ""


def is_local(folder: Path) -> bool:
    """Whether it is known that no other machine has this folder, and so that locks tell all."""
    return _kind(str(folder)) in _IN_MEMORY | _ON_LOCAL_DISK


def free_bytes(place: int | Path) -> int:
    """The room on the file system of a folder or a descriptor."""
    status = os.statvfs(place)
    return status.f_bavail * status.f_frsize


def _kind(folder: str) -> int:
    status = (ctypes.c_ulong * _STATFS_WORDS)()
    if sys.platform != "linux" or ctypes.CDLL(None).statfs(os.fsencode(folder), status):
        return 0
    return int(status[0]) & 0xFFFFFFFF
