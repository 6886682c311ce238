"""Writers of small files, each from its format's description, and checks that the tests share."""

import io
import struct
import tarfile
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from msgspec.structs import asdict
from numpy.testing import assert_array_equal

from degas_zmq.data import catalog
from degas_zmq.data.dataset import Csr
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.prediction.stream import Stream
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.data.slabs import Codes, Dense
from degas_zmq.errors import InputError

OF_THE_LAYOUT = ("deviations", "shard_rows", "shard_entries", "single_file", "settlement")


def load(path, schema=None, seed=0, **options):
    """Training data by way of its slabs or, with a `schema`, data for prediction; in one piece."""
    reading = ReadOptions(data=path if isinstance(path, list) else str(path), **options)
    return (
        assembled(catalog.open_source(reading, seed))
        if schema is None
        else streamed(reading, schema)
    )


def converted(found, order=None):
    """A catalog's summary and each shard's buffers, read as workers would where they can."""
    survey, shards = found.survey(), [[] for _ in found.sizes]
    for shard in order or range(len(shards)):

        def allocate(size, buffers=shards[shard]):
            room = np.zeros(size + 64, np.uint8)
            buffers.append(room[-room.ctypes.data % 64 :][:size])
            return buffers[-1]

        if found.recipe:
            survey.add(shard, catalog.convert(found.recipe, shard, allocate))
        else:
            survey.add(shard, found.convert(shard, allocate))
    return survey.finish(), shards


def assembled(found):
    summary, shards = converted(found)
    settlement = Settlement(summary.settlement)
    slabs = [slab for k, buffers in enumerate(shards) for slab in settlement.slabs(k, buffers)]
    order = np.argsort(np.concatenate([slab.first + slab.order for slab in slabs]))
    assert len(order) == summary.rows
    pieces = [slab_matrix(slab, summary.width) for slab in slabs]
    if any(map(scipy.sparse.issparse, pieces)):
        features = as_csr(
            scipy.sparse.vstack(list(map(scipy.sparse.csr_array, pieces))).tocsr()[order]
        )
    else:
        features = np.concatenate(pieces)[order]
    targets = np.concatenate([slab.targets[0] for slab in slabs])[order]
    if summary.labels is not None:
        targets = summary.labels.take(np.searchsorted(summary.stored_labels, targets), mode="clip")
    weights = np.concatenate([slab.weights for slab in slabs])[order] if summary.weighted else None
    return SimpleNamespace(
        **{name: getattr(summary, name) for name in ("schema", "scale", "feature_names", "notes")},
        features=features,
        targets=targets,
        weights=weights,
        summary=summary,
        slabs=slabs,
        catalog=found,
    )


def slab_matrix(slab, width):
    """From the definitions in data/slabs.py, whose promises it checks."""
    every = np.concatenate([np.zeros(0, int), *(block.features for block in slab.blocks)])
    assert len(set(every[every >= 0])) == (every >= 0).sum()
    assert sorted(slab.order) == list(range(slab.rows))
    if not slab.blocks:
        return scipy.sparse.csr_array((slab.rows, width))
    if not isinstance(first := slab.blocks[0], Dense | Codes):
        assert (np.diff(first.features) > 0).all()
        columns = scipy.sparse.csc_array(
            (first.values, first.rows, first.starts), (slab.rows, len(every))
        )
        assert columns.has_canonical_format
        entries = columns.tocoo()
        return scipy.sparse.csr_array(
            (entries.data, (entries.row, every[entries.col])), (slab.rows, width)
        )
    types = [block.values.dtype for block in slab.blocks if isinstance(block, Dense)]
    matrix = np.zeros((slab.rows, width), np.result_type(np.uint8, *types))
    for block in slab.blocks:
        if isinstance(block, Dense):
            matrix[:, block.features] = block.values[:, : slab.rows].T
        else:
            features = block.features[block.codes]
            matrix[np.flatnonzero(features >= 0), features[features >= 0]] = 1
    return matrix


def as_csr(matrix):
    return Csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape)


def streamed(reading, schema):
    stream = Stream(reading, schema)
    batches = list(stream)

    def joined(arrays):
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    matrices = [batch.features for batch in batches]
    if isinstance(matrices[0], list):
        eye = np.eye(schema.width)
        matrices = [batch.product(eye / batch.scale, schema) for batch in batches]
    return SimpleNamespace(
        features=matrices[0] if len(batches) == 1 else joined(list(map(dense, matrices))),
        targets=joined([batch.targets for batch in batches]),
        weights=joined([batch.weights for batch in batches]),
        schema=schema,
        feature_names=[name for column in schema.columns or [] for name in column.feature_names()],
        scale=batches[0].scale,
        notes=stream.remarks.notes(),
    )


def folder_of(path, contents):
    path.mkdir(exist_ok=True)
    for k, content in enumerate(contents):
        (path / f"part-{k:03}").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
    return path


def assert_same_data(first, second):
    assert_array_equal(dense(first.features), dense(second.features))
    assert_array_equal(first.targets, second.targets)
    assert_array_equal(first.weights, second.weights)
    one, other = asdict(first.summary), asdict(second.summary)
    assert sorted(one.pop("notes")) == sorted(other.pop("notes"))
    for name in one.keys() - set(OF_THE_LAYOUT):
        np.testing.assert_equal(one[name], other[name], name)


def refusal(path, schema=None, **options):
    """The message with which a file is refused: one line, a cause and a remedy."""
    with pytest.raises(InputError) as caught:
        load(path, schema, **options)
    message = str(caught.value)
    assert "\n" not in message
    assert ";" in message
    return message


def dense(matrix):
    if not isinstance(matrix, Csr):
        return matrix
    rows = scipy.sparse.csr_array((matrix.values, matrix.indices, matrix.indptr), matrix.shape)
    rows.check_format()
    return rows.toarray()


def noted(dataset, words):
    return any(words in note for note in dataset.notes)


def saved(save, *arguments, **keywords):
    """The bytes that `save(file, ...)` writes."""
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def idx(array, code=0x08):
    sizes = struct.pack(f">{array.ndim}I", *array.shape)
    return bytes([0, 0, code, array.ndim]) + sizes + array.tobytes()


def images(count, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (count, 3072), np.uint8)


def cifar(pixels, *labels):
    return np.column_stack([*labels, pixels]).astype(np.uint8).tobytes()


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def python2_batch(pixels, **labels):
    """A batch as Python 2 pickled it, with byte strings where Python 3 has text."""

    def string(value):
        return b"U" + bytes([len(value)]) + value.encode()

    array = (
        b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\0\x85U\1b\x87R(K\1"
        + struct.pack("<cHcH", b"M", len(pixels), b"M", 3072)
        + b"\x86cnumpy\ndtype\nU\2u1K\0K\1\x87R(K\3U\1|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\0tb"
        + struct.pack("<ccI", b"\x89", b"T", pixels.size)
        + pixels.tobytes()
        + b"tb"
    )
    lists = b"".join(
        string(key) + b"]q\2(" + b"".join(b"K" + bytes([v]) for v in values) + b"e"
        for key, values in labels.items()
    )
    name = string("batch_label") + string("training batch 1 of 1")
    files = string("filenames") + b"](" + string("a.png") * len(pixels) + b"e"
    return b"\x80\2}q\1(" + name + lists + string("data") + array + files + b"u."
