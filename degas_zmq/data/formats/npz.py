"""NumPy's .npz: named arrays in a zip file, or a sparse matrix as SciPy saves it."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import structs
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import Source, decoding
from degas_zmq.data.formats import npy
from degas_zmq.data.matrices import from_array
from degas_zmq.data.names import listing
from degas_zmq.data.values.arrays import finite_matrix
from degas_zmq.data.values.offsets import as_numbers
from degas_zmq.data.values.vectors import as_targets, as_vector, as_weights
from degas_zmq.errors import InputError

_FEATURES = ("x", "data", "features", "images", "arr_0")
_TARGETS = ("y", "target", "targets", "label", "labels", "arr_1")


class _Archive:
    """The arrays of a zip file. Unlike `numpy.load`, it maps stored ones and bounds the others."""

    def __init__(self, source: Source) -> None:
        import zipfile

        self.source = source
        with decoding(source.name), source.seekable() as file, zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        self.members = {m.filename[:-4]: m for m in members if m.filename.endswith(".npy")}
        if not self.members:
            raise InputError(
                f"{source.name} is a workbook or a zip of several files; "
                "unpack it, or save the sheet as CSV"
            )

    def label(self, key: str) -> str:
        return f"{self.source.name}[{key!r}]"

    def __getitem__(self, key: str) -> NDArray[Any]:
        from isal import isal_zlib

        member, content, name = self.members[key], self.source.content, self.label(key)
        with decoding(name):
            start = member.header_offset + 30  # the fixed part of a member's own header
            start += sum(struct.unpack_from("<HH", content.data, start - 4))
            body = content[start : start + member.compress_size]
            if member.compress_type:
                limits.check_unpacked(len(body), member.file_size, name, self.source.options)
                inflated = isal_zlib.decompressobj(-15).decompress(body.data, member.file_size + 1)
                body = np.frombuffer(inflated, np.uint8)
            if isal_zlib.crc32(body.data) != member.CRC:
                raise ValueError("its checksum is wrong")
        return npy.view(body, name)

    def first(self, stems: Sequence[str], split: str) -> str | None:
        """The first array with one of the usual names, such as X or x_train."""
        keys = {key.lower(): key for key in self.members}
        names = [n for stem in stems for n in (f"{stem}_{split}", f"{split}_{stem}", stem)]
        return next((keys[name] for name in names if name in keys), None)

    def refuse(self, wanted: str, remedy: str) -> InputError:
        return InputError(
            f"{self.source.name} has no {wanted} among its arrays {listing(self.members)}; {remedy}"
        )


def recognises(source: Source) -> bool:
    return source.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read(source: Source, schema: Schema | None) -> Dataset:
    archive, options = _Archive(source), source.options
    split = options.split or ("test" if schema else "train")
    dataset = _sparse(archive) if "format" in archive.members else _dense(archive, split)
    rows = dataset.features.shape[0]
    if options.weights is not None and options.weights in archive.members:
        label = archive.label(options.weights)
        weights = as_weights(as_vector(archive[options.weights], rows, label), label)
        dataset = replace(dataset, weights=weights)
    trained = schema.offsets if schema else {}
    for option, name in (trained | options.offset_sources).items():
        if name in archive.members:
            label = archive.label(name)
            values = as_numbers(as_vector(archive[name], rows, label), label)
            dataset = replace(dataset, offsets=dataset.offsets | {option: values})
    key = None if options.labels else _target_key(archive, split, schema, dataset.notes)
    if key is None:
        return dataset
    targets = as_targets(archive[key], rows, archive.label(key))
    return replace(dataset, targets=targets, schema=structs.replace(dataset.schema, target=key))


def _target_key(
    archive: _Archive, split: str, schema: Schema | None, notes: list[str]
) -> str | None:
    """The array of targets, or None if there is none or they are a column of the samples."""
    given = archive.source.options.target
    trained = schema.target.replace("train", split) if schema and schema.target else None
    wanted = given or trained
    if wanted in archive.members:
        return wanted
    if wanted and wanted.lstrip("-").isdecimal():
        return None
    if given is not None:
        raise archive.refuse(repr(given), "give one of them as --target")
    key = archive.first(_TARGETS, split)
    if key not in (None, "y"):
        notes.append(f"the targets are the array {key!r}; --target names another")
    return key


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    archive = _Archive(source)
    key = source.options.target or archive.first(_TARGETS, source.options.split or "train")
    if len(archive.members) == 1:
        [key] = archive.members
    if key is None or key not in archive.members:
        raise archive.refuse(repr(key or "y"), "save the one that is meant as .npy")
    return archive[key]


def _dense(archive: _Archive, split: str) -> Dataset:
    key = archive.first(_FEATURES, split)
    if key is None:
        matrices = [k for k in archive.members if sum(n > 1 for n in archive[k].shape) > 1]
        if len(matrices) != 1:
            raise archive.refuse("'X'", "save it with numpy.savez(file, X=..., y=...)")
        [key] = matrices
    dataset = from_array(archive[key], archive.label(key))
    if key.lower() != "x":
        dataset.notes.append(f"the samples are the array {key!r}; one named 'X' would come first")
    return dataset


def _sparse(archive: _Archive) -> Dataset:
    import scipy.sparse

    name = archive.source.name
    if not {"shape", "data"} <= archive.members.keys():
        raise archive.refuse("samples", "give a data file, not a model or a checkpoint")
    with decoding(name):
        layout = str(archive["format"].astype(str))
        rows, width = map(int, archive["shape"])
        values = archive["data"]
        limits.check_sparse_shape((rows, width), values.size, name, archive.source.options)
        parts: tuple[Any, ...]
        if layout == "dia":
            parts = (archive["offsets"],)
        elif layout != "coo":
            parts = (archive["indices"], archive["indptr"])
        elif "coords" in archive.members:
            parts = (tuple(archive["coords"]),)
        else:
            parts = ((archive["row"], archive["col"]),)
        matrix = getattr(scipy.sparse, f"{layout}_array")((values, *parts), shape=(rows, width))
        return Dataset(finite_matrix(matrix, name), None, Schema(width=width))
