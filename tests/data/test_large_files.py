"""One file, split among readers and read in batches. The sizes that decide this are made small."""

import gzip
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from degas_zmq.data import matrices
from degas_zmq.data.files import source, text
from degas_zmq.data.formats import libsvm
from degas_zmq.data.parts import matrices as matrix_parts
from degas_zmq.data.parts import plan, tables
from degas_zmq.data.shards import converter
from degas_zmq.data.tables import row_groups
from degas_zmq.data.tables.text import delimited
from degas_zmq.errors import RunError
from tests.data.helpers import assert_same_data, dense, folder_of, load, refusal, saved

ROWS = 600


@pytest.fixture
def shrink(monkeypatch):
    def apply(held=0):
        for module, names, size in [
            (plan, ["HELD_BYTES"], held),
            (tables, ["PART_BYTES"], 6_000),
            (matrix_parts, ["PART_BYTES"], 6_000),
            (text, ["_FEWEST_BYTES", "_WINDOW_BYTES"], 1_000),
            (delimited, ["WHOLE_BYTES", "BATCH_BYTES", "WIDE_BATCH_BYTES", "SAMPLE_BYTES"], 1_500),
            (row_groups, ["WHOLE_BYTES", "BATCH_BYTES"], 2_000),
            (row_groups, ["_SAMPLE_ROWS"], 10),
            (matrices, ["BATCH_BYTES"], 2_000),
            (libsvm, ["BATCH_BYTES"], 2_000),
            (converter, ["SLAB_BYTES", "WIDE_SLAB_BYTES"], 2_500),
        ]:
            for name in names:
                monkeypatch.setattr(module, name, size)

    return apply


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    late = np.where(np.arange(ROWS) < 250, np.nan, rng.normal(size=ROWS))
    return pd.DataFrame(
        {
            "x": rng.normal(size=ROWS).astype(np.float32).astype(float),
            "late": late,
            "t": [f"level {k // 2}" for k in range(ROWS)],  # more than a byte can number
            "y": rng.choice(["no", "yes"], ROWS),
        }
    )


def as_libsvm(frame):
    return "".join(f"{k % 2} 1:{x} {2 + k // 10}:1\n" for k, x in enumerate(frame.x)).encode()


SPLIT = {
    "csv": lambda f: f.to_csv(index=False).encode(),
    "quoted csv, CRLF": lambda f: f.to_csv(index=False, quoting=1, lineterminator="\r\n").encode(),
    "spaces": lambda f: f.to_csv(index=False, sep=" ", na_rep="NA").encode(),
    "row groups": lambda f: saved(f.to_parquet, row_group_size=25),
    "libsvm": as_libsvm,
    "npy": lambda f: saved(np.save, np.tile(f.x, (5, 1)).T),
}
STREAMED = {
    "gzip": lambda f: gzip.compress(SPLIT["csv"](f)),
    "UTF-16": lambda f: f.to_csv(index=False).encode("utf-16"),
    "line breaks in quotes": lambda f: SPLIT["csv"](f.assign(t=f.t + '\n"1",2,3,no\nend')),
    "one row group": lambda f: saved(f.to_parquet),
    "one wide row group": lambda f: saved(
        f.assign(**{f"c{k}": f.x + k for k in range(30)}).to_parquet
    ),
    "gzip libsvm": lambda f: gzip.compress(as_libsvm(f)),
}


@pytest.mark.parametrize("kind", [*SPLIT, *STREAMED])
def test_a_file_in_pieces_is_the_file(write, shrink, frame, kind):
    path = write((SPLIT | STREAMED)[kind](frame))
    options = {"missing": "fill", "target": "0" if kind == "npy" else None}
    whole = load(path, **options)
    shrink()
    pieces = load(path, **options)
    assert (len(whole.slabs), whole.catalog.recipe) == (1, b"")
    assert pieces.catalog.recipe
    assert (len(pieces.catalog.sizes) > 1) == (kind in SPLIT)
    assert len(pieces.slabs) > 1 or kind == "gzip libsvm"
    assert_same_data(pieces, whole)
    assert_array_equal(dense(load(path, whole.schema).features), dense(whole.features))


@pytest.mark.parametrize("kind", ["csv", "gzip", "one row group"])
def test_a_file_of_middling_size_is_read_in_batches_into_one_slab(write, shrink, frame, kind):
    path = write((SPLIT | STREAMED)[kind](frame))
    whole = load(path, missing="drop")
    shrink(held=1e9)
    batched = load(path, missing="drop")
    assert (len(batched.slabs), batched.catalog.recipe) == (1, b"")
    assert_same_data(batched, whole)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("kind", "line", "words"),
    [
        ("csv", b"1,2\n", "line 501: 2 fields"),
        ("csv", b"oops,1,a,no\n", "line 501, column 'x': 'oops' is not a number"),
        ("csv", b"1,1,\x81,no\n", "line 501: the byte 0x81"),
        ("libsvm", b"1 1:x\n", "line 501, column 3"),
    ],
)
def test_a_fault_deep_in_a_file_has_its_own_line(write, shrink, frame, pack, kind, line, words):
    lines = SPLIT[kind](frame).splitlines(keepends=True)
    shrink()
    assert words in refusal(
        write(pack(b"".join([*lines[:500], line, *lines[500:]]))), missing="fill"
    )


def test_a_fault_deep_in_an_array_has_its_own_row(write, shrink, frame):
    frame.loc[500, "x"] = np.inf
    shrink()
    assert "row 500, column 0" in refusal(write(SPLIT["npy"](frame)), target="0")
    assert "row 500 (counting from 0)" in refusal(write(saved(frame.to_parquet)), missing="fill")


def test_a_column_without_a_name_whose_values_come_late(write, shrink, frame):
    path = write(frame.to_csv(index=False, header=False))
    whole = load(path, missing="fill", target="-1")
    shrink()
    assert_same_data(load(path, missing="fill", target="-1"), whole)


def test_a_stray_word_among_numbers_is_not_taken_for_many_levels(write, shrink, frame):
    path = write(
        frame.astype({"x": object}).assign(x=["#DIV/0!", *frame.x[1:]]).to_csv(index=False)
    )
    shrink()
    for most in 10, 10_000:
        message = refusal(path, missing="fill", drop=["t"], max_levels=most)
        assert "line 2, column 'x': '#DIV/0!' is not a number" in message


@pytest.mark.parametrize("held", [1_000, 10**6])
def test_a_large_pipe_is_converted_by_the_master(write, shrink, frame, tmp_path, monkeypatch, held):
    monkeypatch.setattr(source, "PIPE_BYTES", held)
    content = SPLIT["csv"](frame)
    whole = load(write(content), missing="fill")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    shrink()
    piped = load(pipe, missing="fill")
    assert (piped.catalog.recipe, len(piped.slabs) > 1) == (b"", True)
    assert_same_data(piped, whole)


def test_a_row_group_that_cannot_be_spilled(write, shrink, frame, tmp_path):
    shrink()
    found = load(write(STREAMED["one wide row group"](frame)), missing="fill").catalog
    with pytest.raises(RunError, match=r"cannot write a row group to .*absent.*--scratch"):
        found.convert(0, lambda size: np.zeros(size, np.uint8), str(tmp_path / "absent"))


def test_reading_and_predicting_load_no_pandas(tmp_path, frame):
    frame.loc[3, "t"] = None
    (tmp_path / "key=a").mkdir()
    folder_of(tmp_path / "key=a", [saved(frame.to_parquet)])
    script = (
        "import sys, numpy; from degas_zmq.data import catalog\n"
        "from degas_zmq.data.prediction import stream\n"
        "options = catalog.ReadOptions(data=sys.argv[1], missing='fill')\n"
        "found = catalog.open_source(options, 0); survey = found.survey()\n"
        "survey.add(0, found.convert(0, lambda size: numpy.zeros(size, 'u1')))\n"
        "list(stream.Stream(options, survey.finish().schema))\n"
        "print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "False\n"
