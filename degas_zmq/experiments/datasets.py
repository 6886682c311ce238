"""Where to get the public data sets that configurations name."""

import os
from pathlib import Path

from degas_zmq.data.parts.listing import is_pattern
from degas_zmq.errors import InputError
from degas_zmq.runs.config import Config

SOURCES = {  # by the folder that the archive unpacks to
    "cifar-100-binary": "https://www.cs.toronto.edu/~kriz/cifar-100-binary.tar.gz",
    "cifar-10-batches-bin": "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
}


def require_data(config: Config, *, elsewhere: bool = False) -> None:
    """Refuse a public data set that is not there, saying where to get it.

    With `elsewhere` the run is for other machines, which may have a folder that this one lacks.
    """
    for data in config.read.sources:
        if not data.startswith("builtin:"):
            _require(data, elsewhere)


def _require(data: str, elsewhere: bool) -> None:
    path = Path(data).expanduser()
    if os.path.lexists(path) or is_pattern(data):
        return
    if source := SOURCES.get(path.parent.name):
        raise InputError(
            f"{path} does not exist; download {source} and unpack it in {path.parent.parent}"
        )
    if elsewhere and path.parent.is_dir():
        raise InputError(f"{path} does not exist; check the path")
