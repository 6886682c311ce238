"""NumPy, SciPy, IDX, CIFAR and Matrix Market files, and what is common to every file."""

import bz2
import gzip
import lzma
import os
import pickle
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import load_diabetes

from degas_zmq.data import formats, limits
from degas_zmq.data.dataset import Csr, Schema
from degas_zmq.data.files.source import Source
from degas_zmq.data.options import ReadOptions
from tests.data.helpers import (
    cifar,
    dense,
    idx,
    images,
    load,
    noted,
    python2_batch,
    refusal,
    saved,
    tar,
)

X = np.array([[1.5, 0, 2], [0, 0, 0], [3, 1, 0], [0, 4, 5]])
Y = np.array([0, 1, 1, 0])
PIXELS = images(4)
MARKET = "%%MatrixMarket matrix "


def zipped(content):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("folder/data", content)

    return saved(save)


FILES = {
    "npy": (saved(np.save, X), X),
    "column-major npy": (saved(np.save, np.asfortranarray(X, ">f4")), X),
    "npz": (saved(np.savez, X=X), X),
    "compressed npz": (saved(np.savez_compressed, X=X), X),
    "sparse npz": (saved(sp.save_npz, sp.csr_array(X)), X),
    "idx": (idx(PIXELS.reshape(4, 32, 96)), PIXELS),
    "float idx": (idx(X.astype(">f8"), 0x0E), X),
    "cifar": (cifar(PIXELS, Y), PIXELS),
    "matrix market": (saved(scipy.io.mmwrite, sp.coo_array(X)), X),
}
PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
@pytest.mark.parametrize("kind", FILES)
def test_formats_are_known_by_content(write, kind, pack):
    content, expected = FILES[kind]
    dataset = load(write(pack(content)), labels=write(pack(idx(Y.astype("u1")))))
    assert_array_equal(dense(dataset.features), expected)
    assert_array_equal(dataset.targets, Y)
    assert dataset.scale == (1 / 255 if expected is PIXELS else 1)


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
@pytest.mark.parametrize("kind", FILES)
def test_truncated_files(write, kind, pack):
    path = write(pack(FILES[kind][0])[:-6])
    message = refusal(path, Schema(width=3))
    assert path in message
    assert "truncated" in message


@pytest.mark.parametrize("kind", ["npy", "idx", "cifar"])
def test_plain_files_are_mapped(write, kind):
    source = Source(write(FILES[kind][0]), ReadOptions())
    assert np.shares_memory(formats.find(source).read(source, None).features, source.content)
    assert not source.content.flags.writeable


def test_the_fast_formats_load_no_heavy_library(write):
    paths = [write(gzip.compress(FILES[kind][0])) for kind in ("npy", "npz", "idx", "cifar")]
    script = (
        "import sys; from degas_zmq.data.catalog import ReadOptions, open_source\n"
        "for path in sys.argv[2:]: open_source(ReadOptions(data=path, labels=sys.argv[1]), 0)\n"
        "print({'scipy', 'pyarrow', 'sklearn', 'charset_normalizer'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, write(saved(np.save, Y)), *paths, write("1 1:1\n" * 4)]
    assert subprocess.check_output(command, text=True) == "set()\n"


def test_a_pipe():
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(saved(np.savez, X=X, y=Y))
    with os.fdopen(reading):
        assert_array_equal(load(f"/dev/fd/{reading}").features, X)


def test_files_that_hold_nothing(write, tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent")
    assert "is a folder" in refusal(tmp_path)
    assert "is empty" in refusal(write(b""))
    assert "is empty" in refusal(write(gzip.compress(b"")))
    assert "no known binary format" in refusal(write(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"))
    assert "no file format 'xls'" in refusal(write("1 1:1"), file_format="xls")


def test_builtin():
    dataset, expected = load("builtin:diabetes"), load_diabetes()
    assert_array_equal(dataset.features, expected.data)
    assert_array_equal(dataset.targets, expected.target)
    assert "bmi" not in load("builtin:diabetes", drop=["bmi"]).feature_names
    assert "breast_cancer" in refusal("builtin:cancer")


def test_side_files_are_checked(write):
    data, labels = write(saved(np.save, X)), write(saved(np.save, Y))
    assert "--labels" in refusal(data)
    assert "3 values for 4 samples" in refusal(data, labels=write(saved(np.save, Y[:3])))
    assert "row 2" in refusal(data, labels=write(saved(np.save, [0, 1, np.nan, 1])))
    assert "shape (4, 3)" in refusal(data, labels=data)
    assert_array_equal(
        load(data, labels=labels, weights=write("1\n2\n0\n4\n")).weights, [1, 2, 0, 4]
    )
    assert "row 1" in refusal(data, labels=labels, weights=write("1\n-2\n0\n4\n"))
    assert "every weight is 0" in refusal(data, labels=labels, weights=write("0\n" * 4))
    assert "neither a column" in refusal(data, labels=labels, weights="w")


def test_targets_and_weights_from_an_arrays_columns(write):
    path = write(saved(np.save, np.column_stack([Y + 1, X, Y])))
    dataset = load(path, target="-1", weights="0")
    assert_array_equal(dataset.features, X)
    assert_array_equal(dataset.targets, Y)
    assert_array_equal(dataset.weights, Y + 1)
    assert_array_equal(load(path, dataset.schema).targets, Y)
    assert_array_equal(load(write(saved(np.save, X)), dataset.schema).features, X)
    assert "from 0 to 4" in refusal(path, target="5")


def test_dense_data_of_another_width_is_an_error(write):
    assert "3 columns and the model was trained on 4" in refusal(
        write(saved(np.save, X)), Schema(width=4)
    )


def test_pixels_are_scaled_for_prediction_as_in_training(write):
    schema = load(write(cifar(PIXELS, Y))).schema
    assert load(write(saved(np.save, PIXELS)), schema).scale == 1 / 255
    assert load(write(saved(np.save, PIXELS / 255)), schema).scale == 1


def test_npz_names(write):
    path = write(saved(np.savez, x_train=X, y_train=Y, x_test=X[:2], y_test=Y[:2], w=Y + 1))
    dataset = load(path, weights="w")
    assert noted(dataset, "'x_train'")
    assert_array_equal(dataset.weights, Y + 1)
    assert_array_equal(load(path, dataset.schema).targets, Y[:2])
    assert_array_equal(load(path, target="w").targets, Y + 1)
    assert "'x_train'" in refusal(path, target="z")
    assert "no 'X'" in refusal(write(saved(np.savez, a=X, b=X)))
    words = np.array([b"no", b"yes", b"yes", b"no"])
    assert load(write(saved(np.savez, X, words))).targets.tolist() == ["no", "yes", "yes", "no"]


def test_nan_in_a_file_is_located(write):
    path = write(saved(np.savez, X=np.where(X == 4, np.nan, X), y=Y))
    assert f"{path}['X'], row 3, column 1" in refusal(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_stays_sparse(write, layout):
    matrix = load(write(saved(sp.save_npz, sp.csr_array(X).asformat(layout))), target="2").features
    assert isinstance(matrix, Csr)
    assert_array_equal(dense(matrix), X[:, :2])


def test_cifar_100_has_two_kinds_of_target(write):
    path = write(cifar(PIXELS, [19, 0, 3, 4], [99, 4, 1, 0]))
    assert load(path).targets.tolist() == [99, 4, 1, 0]
    schema = load(path, target="coarse").schema
    assert load(path, schema).targets.tolist() == [19, 0, 3, 4]
    assert "coarse or fine" in refusal(path, target="label")


@pytest.mark.parametrize(
    ("suffix", "batch"), [(".bin", cifar), ("", lambda p, y: python2_batch(p, labels=y))]
)
def test_cifar_10_archives(write, suffix, batch):
    members = {
        f"c/data_batch_2{suffix}": batch(PIXELS[2:], [9, 3]),
        f"c/test_batch{suffix}": batch(PIXELS[:1], [7]),
        f"c/data_batch_1{suffix}": batch(PIXELS[:2], [0, 5]),
        "c/batches.meta": b"anything",
    }
    path = write(gzip.compress(tar(members)))
    dataset = load(path)
    assert_array_equal(dataset.features, PIXELS)
    assert dataset.targets.tolist() == [0, 5, 9, 3]
    assert load(path, dataset.schema).targets.tolist() == [7]
    assert load(path, split="test").targets.tolist() == [7]


@pytest.mark.filterwarnings("ignore:.*(numpy.core|align)")
def test_the_python2_writer_makes_a_true_pickle():
    batch = pickle.loads(python2_batch(PIXELS, labels=[1, 2, 3, 4]), encoding="latin-1")
    assert_array_equal(batch["data"], PIXELS)


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
@pytest.mark.parametrize("order", "CF")
def test_cifar_100_pickled_again(write, protocol, order):
    batch = {b"fine_labels": [99, 0, 1, 2], b"data": PIXELS.copy(order), b"coarse_labels": [3] * 4}
    dataset = load(write(tar({"c/train": pickle.dumps(batch, protocol)})))
    assert_array_equal(dataset.features, PIXELS)
    assert dataset.targets.tolist() == [99, 0, 1, 2]


def test_pickled_code_never_runs(write, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    content = pickle.dumps({"data": Marker(), "labels": [1]}, 2)
    for path in write(content), write(tar({"c/train": content})), write(saved(np.save, [Marker()])):
        assert "never loaded" in refusal(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "coordinate real general\n% a note\n\n 2 3  3\n\n1 1 1.5e+1\n  2 3 -.5\n2 3 2.\n\n",
        "coordinate pattern symmetric\n3 3 2\n2 1\n3 3",
        "coordinate integer skew-symmetric\n2 2 1\n2 1 7\n",
        "array real general\n3 2\n1\n2\n3\n4\n5\n6\n",
        "array real symmetric\n2 2\n1\n2\n3\n",
        "array integer skew-symmetric\n3 3\n1\n2\n3\n",
    ],
)
def test_matrix_market_agrees_with_scipy(write, tmp_path, text):
    (tmp_path / "a.mtx").write_text(MARKET + text + "\n")
    with warnings.catch_warnings(action="ignore"):  # of a change to the type that it returns
        expected = sp.csr_array(scipy.io.mmread(tmp_path / "a.mtx")).toarray()
    dataset = load(write(MARKET + text), Schema(width=expected.shape[1]))
    assert_array_equal(dense(dataset.features), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("coordinate complex general\n1 1 1\n1 1 1 0\n", "complex"),
        ("coordinate real general\n2 2 2\n1 1 1\n2 2 1,5\n", "line 4: '2 2 1,5'"),
        ("coordinate real general\n2 2 1\n1 1 nan\n", "line 3"),
        ("coordinate integer general\n2 2 1\n1 1 1.5\n", "whole numbers"),
        ("coordinate real general\n2 2 1\n3 1 1\n", "Line 3"),
        ("coordinate real general\n2 2 1000000000000\n1 1 1\n", "holds 1;"),
        ("coordinate real general\n2 1000000000000 1\n1 1 1\n", "--max-features"),
        ("coordinate real general\n1000000000000 2 1\n1 1 1\n", "1,000,000,000,000 rows"),
        ("array real general\n1000000 1000000\n1\n", "holds 1;"),
    ],
)
def test_matrix_market_faults(write, text, words):
    assert words in refusal(write(MARKET + text))


def test_absurd_headers(write):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 10**6)}
    assert "truncated" in refusal(write(saved(np.lib.format.write_array_header_1_0, header)))
    assert "truncated" in refusal(write(b"\0\0\x08\x03" + b"\xff" * 20))
    assert "--max-features" in refusal(write(saved(sp.save_npz, sp.coo_array((3, 10**12)))))


@pytest.mark.parametrize("pack", [*PACKERS, None])
def test_compressed_bombs_meet_limits_that_can_be_raised(write, monkeypatch, pack):
    monkeypatch.setattr(limits, "FREE_BYTES", 100_000)
    zeros = np.zeros((1000, 500))
    path = write(pack(saved(np.save, zeros)) if pack else saved(np.savez_compressed, X=zeros))
    assert "--max-expansion" in refusal(path, target="0")
    assert "--max-gigabytes" in refusal(path, target="0", max_expansion=1e6, max_gigabytes=1e-3)
    assert load(path, target="0", max_expansion=1e6).features.shape == (1000, 499)


def test_matrix_market_does_not_rest_on_scipys_default_type(tmp_path, monkeypatch):
    mmread_as_installed = scipy.io.mmread

    def real(source, spmatrix):
        with warnings.catch_warnings(action="ignore"):
            return (sp.coo_matrix if spmatrix else sp.coo_array)(mmread_as_installed(source))

    def before_1_15(source):
        return real(source, spmatrix=True)

    def with_a_changing_default(source, *, spmatrix=None):
        assert spmatrix is not None, "SciPy would warn"
        return real(source, spmatrix=spmatrix)

    scipy.io.mmwrite(tmp_path / "a.mtx", sp.coo_array([[0.0, 2.0], [3.0, 0.0]]))
    np.save(tmp_path / "y.npy", [1.0, 2.0])
    for mmread in before_1_15, with_a_changing_default:
        monkeypatch.setattr(scipy.io, "mmread", mmread)
        dataset = load(tmp_path / "a.mtx", labels=str(tmp_path / "y.npy"))
        assert dense(dataset.features).tolist() == [[0, 2], [3, 0]]
