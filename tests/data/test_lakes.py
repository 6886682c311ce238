"""Delta tables are read at their current version, and no log-based table as a folder of parts."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.data.helpers import load, refusal
from tests.support import require

FRAME = pd.DataFrame({"x": np.arange(12.0) ** 2, "y": np.arange(12.0) / 4})


@pytest.fixture
def delta():
    try:
        import deltalake
    except ImportError:
        require(False, "deltalake")
    return deltalake


def as_frame(found):
    frame = pd.DataFrame(found.features, columns=found.feature_names).assign(y=found.targets)
    return frame.sort_values("x", ignore_index=True).astype(float)


def commit(table, version, *actions):
    lines = "".join(json.dumps(action) + "\n" for action in actions)
    (table / "_delta_log" / f"{version:020}.json").write_text(lines)


@pytest.mark.parametrize("name", ["table", "a b=é#"])
def test_removed_files_are_not_read(delta, tmp_path, name):
    table = tmp_path / name
    delta.write_deltalake(table, FRAME.assign(y=-FRAME.y))
    delta.write_deltalake(table, FRAME[:8], mode="overwrite")
    delta.write_deltalake(table, FRAME[8:], mode="append")
    delta.DeltaTable(table).delete("x = 4")
    found = load(table)
    assert as_frame(found).equals(FRAME.drop(2).reset_index(drop=True))
    in_order = delta.DeltaTable(table).to_pyarrow_dataset().to_table().to_pandas()
    assert_array_equal(load(table, found.schema).targets, in_order.y)
    delta.write_deltalake(table, FRAME, mode="append")
    found.catalog.check_unchanged()


def test_keys_have_the_type_and_the_place_that_the_table_declares(delta, tmp_path):
    keys = {
        "code": ["01", "a/b %20", "NULL"] * 4,
        "big": [10**10, 3] * 6,
        "rate": [0.5, 2.0] * 6,
        "flag": [True, False, False] * 4,
    }
    frame = pd.DataFrame(keys).join(FRAME)
    delta.write_deltalake(tmp_path, frame, partition_by=list(keys))
    found = load(tmp_path, target="-1")
    expected = pd.get_dummies(frame.code, prefix="code", prefix_sep="=").join(frame.iloc[:, 1:])
    pd.testing.assert_frame_equal(as_frame(found), expected.astype(float))
    assert_array_equal(load(tmp_path, found.schema).features, found.features)


def test_a_column_that_was_added_is_missing_in_earlier_files(delta, tmp_path):
    delta.write_deltalake(tmp_path, FRAME[:10])
    later = FRAME[10:].assign(z=[1.0, 4.0], t=["a", "b"])
    delta.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    assert "the value is missing" in refusal(tmp_path)
    found = as_frame(load(tmp_path, missing="fill"))
    assert found.z.tolist() == [2.5] * 10 + [1, 4]
    assert found["t=(missing)"].tolist() == [1] * 10 + [0, 0]


def test_rows_have_no_order_for_a_file_of_labels(delta, tmp_path, write):
    for _ in range(2):
        delta.write_deltalake(tmp_path / "table", FRAME, mode="append")
    assert "no fixed order" in refusal(tmp_path / "table", labels=write("1\n0\n" * 12))


def test_a_feature_that_is_not_served(delta, tmp_path):
    delta.write_deltalake(tmp_path, FRAME)
    features = {"readerFeatures": ["inventedLater"], "writerFeatures": ["inventedLater"]}
    commit(tmp_path, 1, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    assert "inventedLater" in refusal(tmp_path)


def test_column_mapping(delta, tmp_path):
    delta.write_deltalake(tmp_path, FRAME, configuration={"delta.columnMapping.mode": "name"})
    assert "column mapping" in refusal(tmp_path)


def test_deletion_vectors_are_refused_once_they_remove_rows(delta, tmp_path):
    delta.write_deltalake(tmp_path, FRAME, configuration={"delta.enableDeletionVectors": "true"})
    assert as_frame(load(tmp_path)).equals(FRAME)
    first = (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    [added] = [action["add"] for action in map(json.loads, first) if "add" in action]
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": 36, "cardinality": 2}
    removed = {"path": added["path"], "dataChange": True}
    commit(tmp_path, 1, {"remove": removed}, {"add": added | {"deletionVector": vector}})
    assert "deletion vectors" in refusal(tmp_path)


def test_without_the_package(tmp_path, monkeypatch):
    (tmp_path / "_delta_log").mkdir()
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "degas-zmq[delta]" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/00.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_no_way_into_a_table_reads_it_as_parts(tmp_path, log, kind):
    table = tmp_path / "lake" / "table"
    part = table / "data" / "k=1" / "0.parquet"
    for file in table / log, part:
        file.parent.mkdir(parents=True)
        FRAME.to_parquet(file)
    (tmp_path / "link").symlink_to(part.parent)
    sources = [part.parent, table.parent, table / "**" / "*.parquet", tmp_path / "link"]
    sources += [table.parent / "*" / "data" / "*" / "0.parquet", [str(table), str(part)]]
    for source in sources if kind == "Delta" else [table, *sources]:
        assert f"the {kind} table" in refusal(source)
    assert as_frame(load(part)).equals(FRAME)


def test_a_folder_called_metadata_makes_no_table(tmp_path):
    (tmp_path / "metadata").mkdir()
    FRAME.to_parquet(tmp_path / "metadata" / "0.parquet")
    assert as_frame(load(tmp_path)).equals(FRAME)
