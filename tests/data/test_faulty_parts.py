"""Parts that are damaged, disagree or change: each error names the file and the place."""

import gzip
import os

import numpy as np
import pandas as pd
import pytest

from degas_zmq.data import catalog
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import tables
from degas_zmq.errors import InputError
from tests.data.helpers import converted, folder_of, load, refusal, saved

GOOD = "x,t,y\n" + "1.5,a,0\n2.5,b,1\n" * 3


def parquet(**columns):
    return saved(pd.DataFrame(columns).to_parquet)


TABLE = parquet(x=[1.0, 2.0], t=["a", "b"], y=[0, 1])
ARRAY = saved(np.save, np.ones((3, 3)))


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (GOOD, "x,t,y\n1,a,0\n\n2,b\n3,b,1\n4,b,1\n", "part-001, line 4: 2 fields"),
        (GOOD, "x,t,y\n1,a,0\n,b,1\n", "part-001, line 3, column 'x': the value is missing"),
        (GOOD, "x,t,y\n1,a,0\ninf,b,1\n", "part-001, line 3, column 'x': the value is infinite"),
        (GOOD, 'x,t,y\n1,a,0\n2,b,"1\n', "part-001, line 3: a quote is opened"),
        (GOOD, gzip.compress(GOOD.encode(), mtime=0)[:-9], "part-001 is truncated or damaged"),
        (TABLE, TABLE[:-20], "part-001 is truncated or damaged"),
        (
            TABLE,
            parquet(x=[1.0, None], t=["a", "b"], y=[0, 1]),
            "part-001, row 1 (counting from 0)",
        ),
        ("1 1:2\n", "1 1:2\n0 2:x\n", "part-001, line 2, column 3"),
        ("1 1:2\n", "1:2\n", "part-001 has no targets"),
    ],
)
def test_a_damaged_part(tmp_path, first, second, words):
    assert words in refusal(folder_of(tmp_path, [first, second, first]))


@pytest.mark.parametrize("empty", ["y,x,t\n", "x,y\n", "x,t,z,y", "# no rows\n", '""\n'])
def test_a_lone_header_or_comment_is_no_fault(tmp_path, empty):
    assert len(load(folder_of(tmp_path, [empty, GOOD, empty])).targets) == 6


@pytest.mark.parametrize("samples", [1, 32])
@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (GOOD, "x,t,y\n1,a,0\noops,b,1\n", "line 3, column 'x': 'oops' is not a number"),
        (GOOD, "x,t,y\n1,a,no\n", "line 2, column 'y': 'no' is not a number"),
        (GOOD, "x;t;y\n1;a;0\n", "has the semicolon for its separator"),
        (GOOD, "x;t;y\n1,5;a;0,5\n2,5;b;1,5\n", "has the semicolon for its separator"),
        (GOOD, "1,a,0\n2,b,1\n", "lacks 'x', 't', 'y'"),
        (GOOD, "1,x,0\n", "line 1: its only row, '1', 'x', '0', is not the header"),
        (GOOD, "Access denied\n", "its only row, 'Access denied'"),
        (GOOD, "# Read me\nThese are the samples.\n", "line 2: its only row"),
        (GOOD, "x,y\n1,0\n", "lacks 't'"),
        (GOOD, "x,t,z,y\n1,a,5,0\n", "has 'z'"),
        (GOOD.replace(",", ";"), "x;t;y\n1,5;a;0\n", "does not fit the decimal point"),
        (GOOD, TABLE, "is read as parquet"),
        (TABLE, "# Read me\n", "is read as csv"),
        (TABLE, parquet(x=["u", "v"], t=["a", "b"], y=[0, 1]), "column 'x'"),
        (TABLE, parquet(x=[1, 2], t=[3, 4], y=[0, 1]), "column 't': the column holds numbers"),
        ("1,2,0\n5,3,1\n9,1,1\n", "4,1\n", "2 fields"),
        (ARRAY, saved(np.save, np.ones((3, 2))), "has 2 columns"),
    ],
)
def test_a_contradiction_names_both_files(tmp_path, monkeypatch, first, second, words, samples):
    """Whether the master sees it in a sample or a reader meets it."""
    monkeypatch.setattr(tables, "_MOST_SAMPLES", samples)
    message = refusal(folder_of(tmp_path, [first, second]), target="-1")
    assert words in message
    assert "part-000" in message
    assert "part-001" in message


def test_decimal_marks_that_only_later_parts_show(tmp_path):
    whole, comma, point = (f"x;y\n{x};0\n" for x in ("1;0\n7", "1,5", "1.5"))
    parts = load(folder_of(tmp_path / "agree", [whole, comma]))
    assert (parts.features[:, 0].tolist(), parts.schema.decimal) == ([1, 7, 1.5], "comma")
    message = refusal(folder_of(tmp_path / "differ", [whole, comma, point]))
    assert "part-001 has the decimal comma" in message
    assert "part-002 the point" in message


@pytest.mark.parametrize(
    ("pieces", "options", "words"),
    [
        ([], {}, "no file to read"),
        (["", "x,y\n"], {}, "no rows of data"),
        ([parquet(x=[], y=[])], {}, "no rows of data"),
        (["x,z,y\n,1,0\n", "x,z,y\n,2,1\n"], {"missing": "fill"}, "the whole column is missing"),
        (["x,z,y\n,1,0\n", "x,z,y\n3,,1\n"], {"missing": "drop"}, "every row of"),
        (["x,w,y\n1,0,0\n", "x,w,y\n3,0,1\n"], {"weights": "w"}, "every weight is 0"),
        (["t,y\na,0\nb,0\n", "t,y\nc,1\n"], {"max_levels": 2}, "has 3 different values"),
        (["t,y\na,0\nb,0\n", "t,y\nc,1\n"], {"max_features": 2}, "has 3 features"),
        ([f"t,y\np{k},0\n" for k in range(20)], {}, "differs in every row"),
    ],
)
def test_faults_of_all_parts_together(tmp_path, pieces, options, words):
    assert words in refusal(folder_of(tmp_path, pieces), **options)


def test_sources_that_name_nothing(tmp_path, write):
    assert "matches no file" in refusal(tmp_path / "*.csv")
    assert "gone does not exist" in refusal([write(GOOD), str(tmp_path / "gone")])
    assert "no data was given" in refusal([])


def test_labels_for_other_rows(tmp_path, write):
    folder = folder_of(tmp_path / "parts", [GOOD, GOOD])
    assert "6 values for 12 samples" in refusal(folder, labels=write(saved(np.save, np.ones(6))))
    labels = write(saved(np.save, np.append(np.ones(11), np.nan)))
    assert "row 11 (counting from 0)" in refusal(folder, labels=labels)


def test_partitions_by_other_keys(tmp_path):
    for name in "a=1", "b=1":
        folder_of(tmp_path / name, [GOOD])
    assert "is partitioned by 'b'" in refusal(tmp_path)


def rewrite(path):
    """In place, to the same length, and far from the bytes that are sampled."""
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(6 + 16 * 1_000)
        file.write(b"9")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns + 1))


@pytest.mark.parametrize(
    "change", [rewrite, lambda path: path.unlink(), lambda path: path.write_text(GOOD)]
)
def test_a_source_that_changes(tmp_path, change):
    folder = folder_of(tmp_path, [GOOD + GOOD[6:] * 2_000] * 2)
    found = catalog.open_source(ReadOptions(data=str(folder)), 0)
    found.check_unchanged()
    assert catalog.visible(found.recipe)
    change(folder / "part-001")
    assert not catalog.visible(found.recipe)
    for check in found.check_unchanged, lambda: converted(found):
        with pytest.raises(InputError, match="part-001 was changed or removed during the run"):
            check()


def test_a_part_that_changes_while_it_is_read(tmp_path):
    found = catalog.open_source(ReadOptions(data=str(folder_of(tmp_path, [GOOD]))), 0)
    reader = catalog._reader(found.recipe)
    batches = reader.batches(reader.recipe.shards[0])
    next(batches)
    (tmp_path / "part-000").write_text(GOOD * 2)
    with pytest.raises(InputError, match="was changed"):
        list(batches)


def test_a_new_part_is_a_change_and_a_copy_on_another_node_is_none(tmp_path):
    found = catalog.open_source(ReadOptions(data=str(folder_of(tmp_path, [GOOD, GOOD]))), 0)
    (tmp_path / "part-002").write_text(GOOD)
    with pytest.raises(InputError, match="part-002 was added"):
        found.check_unchanged()
    (tmp_path / "part-002").replace(tmp_path / "part-001")
    assert catalog.visible(found.recipe)
    assert converted(found)[0].rows == 12
