import gzip
import math
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from degas_zmq.data.files import text
from degas_zmq.data.files.source import WHOLE
from tests.data.helpers import dense, load, noted, refusal, saved

TEXT = "# a comment\n+1 qid:3 1:2.5 \t 3:-1e-2 # 4:5\n\n-1\n2.5 2:0 3:.5 \n"
ROWS = [[2.5, 0, -0.01], [0, 0, 0], [0, 0, 0.5]]


@pytest.mark.parametrize("zero_based", [True, False])
@pytest.mark.parametrize("pack", [bytes, lambda content: gzip.compress(content, 1)])
def test_a_file_of_many_blocks_agrees_with_scikit_learn(write, zero_based, pack):
    rng = np.random.default_rng(0)
    X, y = sp.random(3000, 400, 0.1, "csr", random_state=rng), rng.normal(size=3000)
    text = saved(lambda file: dump_svmlight_file(X, y, file, zero_based=zero_based, comment="a:b"))
    expected, targets = load_svmlight_file(write(text))
    dataset = load(write(pack(text)))
    assert_array_equal(dense(dataset.features), expected.toarray())
    assert_array_equal(dataset.targets, targets)
    assert noted(dataset, f"count from {int(not zero_based)}")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("size", [1, 4, 7])
def test_saved_forms_wherever_the_chunks_end(write, monkeypatch, end, encoding, size):
    monkeypatch.setattr(text.blocks, "__defaults__", (WHOLE, size + 3))
    dataset = load(write(TEXT.rstrip().replace("\n", end).encode(encoding)))
    assert_array_equal(dense(dataset.features), ROWS)
    assert_array_equal(dataset.targets, [1, -1, 2.5])
    assert "line 6," in refusal(write((TEXT + "1 x").replace("\n", end).encode(encoding)))


def test_numbers_are_rounded_correctly(write):
    rng = np.random.default_rng(1)
    words = ["5e-324", "1e-400", "1.7976931348623157e308", "9007199254740993", "-0", "5.", "1E+2"]
    words += [
        "0." + "0" * 400 + "1e400",
        "0" * 30 + "7",
        "18446744073709551617",
        "0e99999999999999",
    ]
    for value in (rng.normal(size=20_000) * 10.0 ** rng.integers(-12, 25, 20_000)).tolist():
        midway = (Decimal(value) + Decimal(math.nextafter(value, 0))) / 2  # the hardest to round
        words += [repr(value), f"{value:.6f}", f"{midway:.18e}", f"{midway:.17e}", str(midway)]
    values = load(write("".join(f"0 1:{word}\n" for word in words))).features.values
    assert values.tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("1 2:1 2:3", "column 7: the index in '2:3' is repeated"),
        ("1 5:1 2:3", "sort each line"),
        ("1 2:nan", "column 3: the value in '2:nan'"),
        ("1 2:1e999", "not a finite number"),
        ("1 2:1,5", "'2:1,5'"),
        ("1 2:", "'2:'"),
        ("1 2:1 7", "'7' is not a pair"),
        ("1 -2:1", "not a pair"),
        ("inf 2:1", "the label 'inf'"),
        ("1,3 2:1", "several labels"),
        ("2:1", "some have none"),
        ("1 1000000000000:1", "--max-features"),
        ("1 18446744073709551617:1", "--max-features"),
    ],
)
def test_faults_name_their_line(write, line, words):
    path = write(f"1 1:1\n#\n0 1:2\n{line}\n")
    message = refusal(path)
    assert message.startswith(f"{path}, line 4, ")
    assert words in message


def test_the_base_is_settled_at_training(write):
    schema = load(write("1 0:1 2:1\n")).schema
    assert_array_equal(dense(load(write("1 1:5 2:6\n"), schema).features), [[0, 5, 6]])


def test_the_base_can_be_given(write):
    assert load(write("1 1:5\n"), index_base=0).features.shape == (1, 2)
    assert "--index-base 0" in refusal(write("1 0:5\n"), index_base=1)
    assert "give 0 or 1" in refusal(write("1 0:5\n"), index_base=2)


def test_a_narrower_file_is_padded_and_unseen_features_are_reported(write):
    schema = load(write("1 1:1 3:1\n")).schema
    assert_array_equal(dense(load(write("1 1:5\n"), schema).features), [[5, 0, 0]])
    wider = load(write("1 0:9 2:5 7:1\n0 7:1\n0 3:2\n"), schema)
    assert_array_equal(dense(wider.features), [[0, 5, 0], [0, 0, 0], [0, 0, 2]])
    assert noted(wider, "2 features unseen in training (3 values)")


def test_labels_are_optional_for_prediction_only(write):
    path = write("1:5 2:6\nqid:1 2:1\n")
    assert load(path, load(write(TEXT)).schema).targets is None
    assert "--labels" in refusal(path)


def test_columns_are_left_out_by_the_files_own_indices(write):
    dataset = load(write(TEXT), drop=["2"])
    assert dataset.feature_names == ["x1", "x3"]
    assert_array_equal(dense(dataset.features), np.delete(ROWS, 1, axis=1))
    assert_array_equal(dense(load(write("1 2:7 3:8\n"), dataset.schema).features), [[0, 8]])
