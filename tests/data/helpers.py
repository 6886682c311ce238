"""Writers of small files, each from its format's description, and checks that the tests share."""

import io
import struct
import tarfile

import numpy as np
import pytest
import scipy.sparse

from degas_zmq.data.dataset import Csr
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.read import read
from degas_zmq.errors import InputError


def load(path, schema=None, **options):
    return read(ReadOptions(data=str(path), **options), schema)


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
