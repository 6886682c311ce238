"""CIFAR as it is distributed: a tar of binary batches or of pickled ones, or one pickled batch.

A pickle is never loaded. Its instructions are only listed, and the pixels and labels are taken
from among their arguments.
"""

import io
import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import Source, decoding
from degas_zmq.data.formats import cifar
from degas_zmq.errors import InputError

_BATCHES = {"train": r"(data_batch_\d+|train)(\.bin)?", "test": r"(test_batch|test)(\.bin)?"}
_LABEL_KEYS = {"labels": "label", "coarse_labels": "coarse", "fine_labels": "fine"}
_PICKLED_DICT = rb"\x80[\x02-\x05](\x95.{8})?\}"

Images = tuple[NDArray[np.uint8], cifar.Labels]


def recognises(source: Source) -> bool:
    is_tar = source.head[257:263] in (b"ustar\0", b"ustar ")
    return is_tar or re.match(rb"\x80[\x02-\x05]", source.head) is not None


def read(source: Source, schema: Schema | None) -> Dataset:
    if source.head.startswith(b"\x80"):
        return cifar.as_dataset(*_unpickled(source.content, source.name), source, schema)
    split = source.options.split or ("test" if schema else "train")
    batches = list(_batches(source, split))
    if not batches:
        raise InputError(
            f"{source.name} is an archive with no CIFAR {split} batch; unpack it and name a file"
        )
    kinds = batches[0][1].keys()
    if any(labels.keys() != kinds for _, labels in batches):
        raise InputError(f"{source.name} mixes CIFAR-10 and CIFAR-100; unpack it and name a file")
    pixels = np.concatenate([pixels for pixels, _ in batches])
    labels = {kind: np.concatenate([labels[kind] for _, labels in batches]) for kind in kinds}
    dataset = cifar.as_dataset(pixels, labels, source, schema)
    if source.options.split is None:
        dataset.notes.append(f"read the archive's {split} part; --split chooses")
    return dataset


def _batches(source: Source, split: str) -> Iterator[Images]:
    import tarfile

    with decoding(source.name), source.seekable() as file, tarfile.open(None, "r:", file) as tar:
        members = [member for member in tar if member.isfile()]
    for member in sorted(members, key=lambda member: member.name):
        stem = PurePosixPath(member.name).name
        if re.fullmatch(_BATCHES[split], stem):
            content = source.content[member.offset_data : member.offset_data + member.size]
            parse = cifar.records if stem.endswith(".bin") else _unpickled
            yield parse(content, f"{source.name}[{stem!r}]")


def _unpickled(content: NDArray[np.uint8], name: str) -> Images:
    refusal = InputError(
        f"{name} is a pickle but no CIFAR batch, and pickles are never loaded; "
        "save the data as .npz, Parquet or CSV"
    )
    if not re.match(_PICKLED_DICT, content[:12].tobytes(), re.DOTALL):
        raise refusal
    with decoding(name):
        entries = _arguments_by_key(content)
        pixels = _pixels(entries.get("data", []))
    labels = {kind: entries[key] for key, kind in _LABEL_KEYS.items() if key in entries}
    if pixels is None or not labels:
        raise refusal
    for kind, values in labels.items():
        classes = range(cifar.CLASSES[kind])
        if len(values) != len(pixels) or not all(value in classes for value in values):
            raise InputError(f"{name} does not have a CIFAR class for each image; copy it again")
    return pixels, {kind: np.array(values, np.uint8) for kind, values in labels.items()}


def _arguments_by_key(content: NDArray[np.uint8]) -> dict[str, list[Any]]:
    """The constants of a pickled dictionary, each under the last known key before it."""
    import pickletools

    entries: dict[str, list[Any]] = {}
    current: list[Any] = []
    for opcode, argument, _ in pickletools.genops(io.BytesIO(content.data)):
        if isinstance(argument, bytes) and len(argument) < 32:
            argument = argument.decode("latin-1")
        if isinstance(argument, str) and argument in (
            *_LABEL_KEYS, "data", "filenames", "batch_label"
        ):  # fmt: skip
            current = entries[argument] = []
        elif opcode.name in ("NEWTRUE", "NEWFALSE"):
            current.append(opcode.name == "NEWTRUE")
        elif opcode.name.startswith("BININT") or (
            current is entries.get("data") and isinstance(argument, str | bytes | bytearray)
        ):
            current.append(argument)
    return entries


def _pixels(arguments: list[Any]) -> NDArray[np.uint8] | None:
    """NumPy pickles an array as its shape, its type, whether it is column-major, and its bytes."""
    if "u1" not in arguments or cifar.PIXELS not in arguments:
        return None
    for k, blob in enumerate(arguments):
        if not isinstance(blob, int) and len(blob) >= cifar.PIXELS:
            flat = np.frombuffer(blob.encode("latin-1") if isinstance(blob, str) else blob, "u1")
            by_columns = arguments[k - 1] is True or "F" in arguments[k:]
            return flat.reshape(-1, cifar.PIXELS, order="F" if by_columns else "C")
    return None
