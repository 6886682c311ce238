"""Damaged files are read into valid data or refused in one line; nothing else may happen."""

import gzip
import io
import os
import random

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

from degas_zmq.data.files.source import Source
from degas_zmq.data.formats import libsvm
from degas_zmq.data.options import ReadOptions
from degas_zmq.errors import InputError
from tests.data.helpers import cifar, dense, idx, images, load, python2_batch, saved, tar

ROUNDS = int(os.environ.get("DEGAS_FUZZ_ROUNDS", "300"))
X = np.array([[1.5, 0, 2], [0, 3, 0], [4, 0, 5]])
LIBSVM = b"# c\n+1 qid:1 1:0.5 3:-1e-3 12:7 # d\n-1 2:12345678901234567890.5\n2.5 4:.1 5:1E+2\n"
SEEDS = {
    "libsvm": LIBSVM,
    "gzip": gzip.compress(LIBSVM, mtime=0),
    "csv": 'Title\n\n,x,t,y\n0,1.5,"é, b",1\n1,NA,c,0\n2,-3e2,c,1\n'.encode(),
    "semicolons": b"x;t;y\r\n1,5;a;1\r\n1.200,5;b;0\r\n;;\r\n",
    "spaces": "# a b c\n1 2.5 3\n4 5 6\n".encode("utf-16"),
    "npy": saved(np.save, X),
    "npz": saved(np.savez_compressed, X=X, y=X[0]),
    "sparse npz": saved(sp.save_npz, sp.csc_array(X), compressed=False),
    "idx": idx(X.astype("u1")),
    "cifar": cifar(images(2), [1, 2], [3, 4]),
    "pickle": python2_batch(images(1), labels=[1]),
    "tar": tar({"c/train.bin": cifar(images(1), [1], [2])}),
    "matrix market": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 3 -2\n",
    "dense matrix market": b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n",
    "parquet": saved(pd.DataFrame({"x": X[0], "t": [*"aba"], "y": X[1]}).to_parquet),
}
PIECES = [*(bytes([c]) for c in b'\0\xff\n\r\t "#:,;.-+e019'), b"9" * 25, b"nan", b"qid:", b"1e400"]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(content), rng.choice([200, 10**6])) + 1)
        piece = rng.choice([*PIECES, b"", b"", rng.randbytes(1), bytes(content[at : at + 9])])
        content[at : at + rng.choice([0, 1, len(piece), len(piece)])] = piece
    return bytes(content[: rng.randrange(len(content))] if rng.random() < 0.1 else content)


def attempt(path, schema=None, **options):
    try:
        return load(path, schema, max_features=10_000, **options)
    except InputError as error:
        assert str(error).isprintable()
        assert ";" in str(error)
        return None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SEEDS)
def test_damage(tmp_path, kind):
    rng, path, partner = random.Random(kind), tmp_path / "data", tmp_path / "partner"
    partner.write_bytes(SEEDS["npy"])
    path.write_bytes(SEEDS[kind])
    options = {"missing": "fill", "target": None if kind in ("cifar", "pickle", "tar") else "-1"}
    trained = load(path, **options).schema
    for _ in range(ROUNDS):
        path.unlink()
        path.write_bytes(damaged(SEEDS[kind], rng))
        attempt(partner, labels=str(path))
        if dataset := attempt(path, rng.choice([None, trained]), **options):
            features = dense(dataset.features)
            assert features.shape[1] == dataset.schema.width
            assert np.isfinite(features).all()
            assert dataset.targets is None or len(dataset.targets) == len(features)


def test_what_the_libsvm_parser_accepts_scikit_learn_reads_alike(tmp_path):
    rng, path, accepted = random.Random(0), tmp_path / "data", 0
    for _ in range(10 * ROUNDS):
        path.write_bytes(content := damaged(LIBSVM, rng).replace(b"\r", b"\n").replace(b"\0", b"?"))
        try:
            dataset = libsvm.read(Source(str(path), ReadOptions(max_features=10_000)), None)
        except InputError as error:
            assert str(error).isprintable()
            continue
        if dataset.targets is not None:
            expected, targets = load_svmlight_file(io.BytesIO(content))
            assert_array_equal(dense(dataset.features), expected.toarray())
            assert_array_equal(dataset.targets, targets)
            accepted += 1
    assert accepted > ROUNDS
