"""The version check that every stored file goes through.

It stands apart from files.py so that reading a configuration does not load NumPy.
"""

from pathlib import Path

from degas_zmq.errors import InputError


class Damaged(InputError):
    """A stored file that cannot be decoded."""


def check_format(found: object, newest: int, path: Path) -> None:
    if type(found) is not int or found < 1:
        raise Damaged(f"{path} has no valid format version; give a file that degas-zmq wrote")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, from a newer degas-zmq (this one reads up to {newest}); "
            "upgrade degas-zmq"
        )
