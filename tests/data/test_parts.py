"""A source of many parts is the same data as the one concatenated file."""

import bz2
import gzip
import io
import lzma
import os
import random
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from msgspec.structs import asdict
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from degas_zmq.data import catalog
from degas_zmq.data.options import ReadOptions
from tests.data.helpers import assert_same_data, converted, dense, folder_of, load, noted, saved

PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]
WRITERS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "semicolons": lambda frame: frame.to_csv(index=False, sep=";", decimal=",").encode(),
    "parquet": lambda frame: saved(frame.to_parquet, index=False, row_group_size=17),
}

# Early versions of Arrow cannot write a view to Parquet.
NEWEST_TEXT = pa.string_view() if int(pa.__version__.split(".")[0]) >= 21 else pa.large_string()


def random_frame(rng, rows=120, gaps=False):
    """Sorted by a level, so that parts meet different ones."""
    frame = pd.DataFrame(
        {
            "real": rng.normal(size=rows),
            "town": np.sort(rng.choice(["Zürich", "a,b", "Oslo", "x\ny", 'say "hi"'], rows)),
            "byte": rng.integers(0, 256, rows),
            "grows": np.sort(rng.integers(0, 400, rows)) + (np.arange(rows) > 100) * 0.1,
            "zip": rng.choice([7, 10, 200], rows),
            "flag": rng.random(rows) < 0.5,
            "w": rng.choice([0, 0.5, 1, 3], rows),
            "y": np.sort(rng.choice(["no", "yes", "maybe"], rows)),
        }
    )
    frame.loc[rows - 1, ["town", "w"]] = "only of no weight", 0
    if gaps:
        frame.loc[: rows // 3, "real"] = np.nan  # all of it, in the first parts
        frame.loc[rng.random(rows) < 0.1, "town"] = None
        frame.loc[rng.random(rows) < 0.1, "y"] = None
    return frame


def random_cuts(rng, rows):
    """Ranges of rows, of which some are empty and one has a single row."""
    cuts = sorted([0, 0, 1, rows, rows, *rng.integers(0, rows, 4)])
    return [slice(a, b) for a, b in pairwise(cuts)]


@pytest.mark.parametrize("missing", [None, "drop", "fill"])
@pytest.mark.parametrize("kind", WRITERS)
def test_parts_of_a_table(tmp_path, write, kind, missing):
    rng = np.random.default_rng([len(kind), len(missing or "")])
    frame, to_bytes = random_frame(rng, gaps=missing is not None), WRITERS[kind]
    pieces = [to_bytes(frame[rows]) for rows in random_cuts(rng, len(frame))]
    pieces = [PACKERS[k % 4](piece) for k, piece in enumerate([*pieces, pieces[0], b""])]
    options = {"weights": "w", "categorical": ["zip"], "missing": missing}
    parts = load(folder_of(tmp_path / "parts", pieces), seed=1, **options)
    assert parts.catalog.recipe
    assert len(parts.slabs) > 2
    assert_same_data(parts, load(write(to_bytes(frame)), **options))

    kept = frame.dropna(subset=["y"] if missing == "fill" else None)
    present = kept.dropna(subset=["real"])
    kept = kept.fillna({"real": np.average(present.real, weights=present.w), "town": "(missing)"})
    expected = pd.get_dummies(kept.astype({"zip": str}), columns=["town", "zip"], prefix_sep="=")
    levels = {name for name in expected if "=" in name and expected[name][kept.w > 0].any()}
    assert {name for name in parts.feature_names if "=" in name} == levels
    weighted = (kept.w > 0).to_numpy()  # the numbers of the other rows are not stored
    expected = expected[parts.feature_names].astype(float)
    assert_allclose(parts.features[weighted], expected[weighted], rtol=1e-13)
    assert parts.targets.tolist() == kept.y.tolist()
    assert_allclose(parts.summary.label_weights, kept.groupby("y").w.sum())
    assert_array_equal(parts.summary.label_rows, kept[kept.w > 0].groupby("y").size())


@pytest.mark.parametrize(
    "options", [{}, {"drop": ["3", "-1"], "target": "2"}, {"keep": ["1", "9"]}]
)
@pytest.mark.parametrize("zero_based", [False, True])
def test_parts_of_libsvm(tmp_path, write, zero_based, options):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(60, 12, 0.3, random_state=rng).toarray()
    X[:40, [0, 11]] = X[1:6] = 0  # the lowest and the highest index come late
    y = rng.integers(0, 3, 60)
    file = io.BytesIO()
    dump_svmlight_file(X, y, file, zero_based=zero_based)
    lines = file.getvalue().splitlines(keepends=True)
    cuts = [slice(0, 1), slice(1, 6), slice(6, 6), slice(6, 40), slice(40, 60)]
    pieces = [PACKERS[k % 4](b"".join(lines[rows])) for k, rows in enumerate(cuts)]
    parts = load(folder_of(tmp_path / "parts", pieces), **options)
    assert_same_data(parts, load(write(file.getvalue()), **options))
    if not options:
        assert parts.schema.index_base == (not zero_based)
        expected = load_svmlight_file(io.BytesIO(file.getvalue()))[0].toarray()
        assert_array_equal(dense(parts.features), expected)


@pytest.mark.parametrize("save", [np.save, lambda file, X: np.savez(file, X=X[:, 1:], y=X[:, 0])])
def test_parts_of_arrays(tmp_path, write, save):
    X = np.random.default_rng(0).integers(0, 9, (30, 4)) + (np.arange(30) > 20)[:, None] / 3
    options = {"target": "0"} if save is np.save else {}
    pieces = [saved(save, X[rows]) for rows in (slice(7), slice(7, 7), slice(7, 15), slice(15, 30))]
    pieces = pieces if save is np.save else pieces[:1] + pieces[2:]
    parts = load(folder_of(tmp_path / "parts", pieces), **options)
    assert_same_data(parts, load(write(saved(save, X)), **options))
    assert_array_equal(parts.features, X[:, 1:])
    assert {slab.blocks[0].values.dtype.name for slab in parts.slabs} == {"uint8", "float64"}


@pytest.mark.parametrize("kind", ["csv", "parquet", "libsvm", "npy"])
@pytest.mark.parametrize("labels_as", ["text", "npy"])
def test_side_files_run_along_the_parts(tmp_path, write, kind, labels_as):
    X, weights = np.arange(1.0, 61).reshape(30, 2) ** 2, np.arange(30.0)
    labels = np.array(["a", "b", "c"]).repeat(10)

    def to_bytes(rows):
        if kind == "libsvm":
            return "".join(f"0 1:{a} 2:{b}\n\n" for a, b in X[rows])
        frame = pd.DataFrame(X[rows], columns=["p", "q"])
        return saved(np.save, X[rows]) if kind == "npy" else WRITERS[kind](frame)

    folder = folder_of(tmp_path / "parts", map(to_bytes, [slice(11), slice(11, 13), slice(13, 30)]))
    content = saved(np.save, labels) if labels_as == "npy" else "\n".join(labels).encode()
    (folder / "labels").write_bytes(content)  # among the parts, of which it is none
    parts = load(folder, labels=str(folder / "labels"), weights=write(saved(np.save, weights)))
    assert_array_equal(dense(parts.features), X * (weights > 0)[:, None])
    assert_array_equal(parts.targets, labels)
    assert_array_equal(parts.weights, weights)


def test_hive_partitions_are_typed_as_arrow_types_them(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=60),
            "year": rng.choice([999, 2024], 60),
            "place": rng.choice(["a/b c", "7", "NA", None], 60),
            "y": rng.choice(["no", "yes"], 60),
        }
    )
    root = tmp_path / "set=1"
    pq.write_to_dataset(pa.Table.from_pandas(frame), root, ["year", "place", "y"])
    parts = load(root, missing="fill")
    expected = pd.get_dummies(frame.fillna("(missing)"), columns=["place"], prefix_sep="=")
    assert parts.feature_names == list(expected.columns.drop("y"))
    ours, theirs = np.argsort(parts.features[:, 0]), np.argsort(frame.x)
    assert_array_equal(parts.features[ours], expected[parts.feature_names].to_numpy(float)[theirs])
    assert_array_equal(parts.targets[ours], frame.y[theirs])
    # One folder, given for prediction, still has the keys above it.
    later = load(root / "year=999", parts.schema)
    assert_array_equal(later.features, parts.features[parts.features[:, 1] == 999])
    assert_array_equal(later.targets, parts.targets[parts.features[:, 1] == 999])


def test_which_files_are_parts_and_in_what_order(tmp_path):
    root = tmp_path / "d[1]"
    names = ["a/2.csv", "a/_x/3.csv", "b.csv", "c.txt", ".c.csv", "_SUCCESS", "e*.csv", "ef.csv"]
    for k, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"x,y\n{k},1\n")
    (root / "a" / "loop").symlink_to(root)
    (root / "run").mkdir()
    for name in ".lock", "config.toml", "trace.csv":
        (root / "run" / name).write_text("x,y\n99,1\n")

    def rows(data):
        return load(data).features[:, 0].tolist()

    assert rows(root) == [0, 2, 3, 6, 7]
    (root / "a" / "loop").unlink()
    assert rows(root / "*.csv") == [2, 6, 7]
    assert rows(root / "**" / "*.csv") == [0, 2, 6, 7]
    assert rows(root / "e*.csv") == [6]
    assert rows([str(root / "c.txt"), str(root / "a"), str(root / "[b].csv")]) == [3, 0, 2]


def test_parts_may_order_their_columns_and_be_saved_as_they_like(tmp_path):
    pieces = [
        "x,t,y\n1,é,0\n2,b,1\n",
        "\ufeffy,x,t\r\n0,3,é\r\n".encode("utf-16-le"),
        "Sales in May\n\nt,y,x\né,1,4.5\n".encode("cp1252"),
        "x,t,y\n",
        "\n\n",
    ]
    parts = load(folder_of(tmp_path, pieces))
    assert parts.feature_names == ["x", "t=b", "t=é"]
    assert parts.features.tolist() == [[1, 0, 1], [2, 1, 0], [3, 0, 1], [4.5, 0, 1]]


def test_a_column_that_is_numbers_in_a_few_parts_is_text_as_in_one_file(tmp_path, write):
    bodies = ["007,1\n", "A1,2\nB2,3\n", "NA,4\n", "C3,5\n"]
    parts = load(folder_of(tmp_path / "parts", ["t,y\n" + body for body in bodies]), missing="fill")
    assert parts.feature_names == ["t=(missing)", "t=007", "t=A1", "t=B2", "t=C3"]
    assert_same_data(parts, load(write("t,y\n" + "".join(bodies)), missing="fill"))


def test_labels_that_only_some_parts_have(tmp_path):
    long = 2**63 + 1
    parts = load(
        folder_of(tmp_path / "long", ["x,y\n1,0\n", f"x,y\n2,{long}\n3,{long + 1}\n4,5\n"])
    )
    assert parts.targets.tolist() == [0, long, long + 1, 5]
    assert parts.summary.labels.tolist() == [0, 5, long, long + 1]
    pieces = ["x,y\n" + "".join(f"1,{k + top}\n" for k in range(600)) for top in (0, 600)]
    summary = load(folder_of(tmp_path / "many", pieces)).summary
    assert (summary.labels, summary.whole_labels) == (None, True)
    summary = load(folder_of(tmp_path / "mixed", ["x,y\n1,2\n", "x,y\n1,2.0\n1,0.5\n"])).summary
    assert (summary.labels.tolist(), summary.label_rows.tolist()) == ([0.5, 2], [1, 2])
    assert not summary.whole_labels


def test_a_counter_is_noticed_only_if_it_runs_through_all_parts(tmp_path):
    pieces = ["n,m,y\n" + "".join(f"{k + top},{k},1\n" for k in range(20)) for top in (0, 20)]
    parts = load(folder_of(tmp_path, pieces))
    assert noted(parts, "'n' only counts")
    assert not noted(parts, "'m' only counts")


def test_the_order_of_the_reports_changes_nothing(tmp_path):
    frame = random_frame(np.random.default_rng(0), gaps=True).assign(w=np.geomspace(1e-9, 1e9, 120))
    folder = folder_of(tmp_path, [WRITERS["parquet"](frame[k : k + 10]) for k in range(0, 120, 10)])
    found = catalog.open_source(ReadOptions(data=str(folder), weights="w", missing="fill"), 0)
    order = random.Random(0).sample(range(12), 12)
    np.testing.assert_equal(asdict(converted(found, order)[0]), asdict(converted(found)[0]))


def test_a_binary_part_of_no_bytes_is_pointed_out(tmp_path):
    folder = folder_of(tmp_path, [b"", saved(np.save, np.eye(2))])
    assert noted(load(folder, target="0"), "passed over 1 file of 0 bytes")


def test_parquet_parts_may_differ_in_their_types(tmp_path):
    parts = [
        {"x": pa.nulls(2), "t": pa.nulls(2), "b": pa.nulls(2)},
        {"x": pa.array([1, 2], "int8"), "t": pa.array(["a", None]), "b": [True, None]},
        {
            "x": pa.array(["3", "4"]),
            "t": pa.array(["b", "a"]).dictionary_encode(),
            "b": [False, True],
        },
        {
            "x": pa.array(np.float16([5, 6])),
            "t": pa.array(["c", "c"], NEWEST_TEXT),
            "b": [1, 0],
        },
        {"x": [Decimal("7.0"), None], "t": [np.nan, np.nan], "b": [1.0, None]},
    ]
    for k, columns in enumerate(parts):
        pq.write_table(pa.table({**columns, "y": [0, 1]}), tmp_path / str(k))
    found = load(tmp_path, missing="fill")
    assert found.feature_names == ["x", "t=(missing)", "t=a", "t=b", "t=c", "b"]
    assert found.features[:, 0].tolist() == [4, 4, 1, 2, 3, 4, 5, 6, 7, 4]
    assert found.features[:, 1:5].argmax(axis=1).tolist() == [0, 0, 1, 0, 2, 1, 3, 3, 0, 0]
    assert_array_equal(load(tmp_path, found.schema).features, found.features)


def test_partitions_of_text_without_a_header(tmp_path):
    for year in 1, 2:
        folder_of(tmp_path / f"year={year}", ["5.5,0\n3.5,1\n"])
    found = load(tmp_path, target="1")
    assert found.features.tolist() == [[5.5, 1], [3.5, 1], [5.5, 2], [3.5, 2]]
    assert_array_equal(load(tmp_path, found.schema).features, found.features)


def test_a_name_that_is_not_utf8(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.csv")
    path.write_text("x;y\n1,5;0\n")
    assert load(path).features.tolist() == load(tmp_path).features.tolist() == [[1.5]]
