"""Parts that other programs left beside each other, in different types and under odd names."""

from datetime import datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from degas_zmq.data.parts import plan
from tests.data.helpers import folder_of, load, noted, refusal, saved

IDS = [10**10, 1, 3 * 10**10]
DAYS = [datetime(2024, 1, day) for day in (3, 1, 2)]
HOURS = [time(hour) for hour in (3, 1, 2)]


def parquet(cells):
    table = pa.table({"k": cells, "x": np.ones(len(cells)), "y": np.arange(len(cells)) / 2})
    return saved(lambda file: pq.write_table(table, file))


def text(*cells):
    return "k,x,y\n" + "".join(f"{cell},1,0.5\n" for cell in cells)


PAIRS = {
    "float": (pa.array(IDS), pa.array(IDS).cast(pa.float64())),
    "decimal": (pa.array(IDS), pa.array(map(Decimal, IDS), pa.decimal128(20, 2))),
    "fractions": (
        pa.array([0.5, 1.0, 2.25]),
        pa.array(map(Decimal, [0.5, 1, 2.25]), pa.decimal128(9, 3)),
    ),
    "strings": (pa.array(map(str, IDS)), pa.array(IDS).cast(pa.float64())),
    "times": (pa.array(DAYS, pa.timestamp("ns")), pa.array(DAYS, pa.timestamp("us"))),
    "dates": (pa.array(DAYS), pa.array(map(datetime.date, DAYS), pa.date32())),
    "times of day": (pa.array(HOURS, pa.time32("ms")), pa.array(HOURS, pa.time64("us"))),
}
PARTS = {name: list(map(parquet, pair)) for name, pair in PAIRS.items()} | {
    "pandas' CSV": [text(2, 10, 0), text("2.0", "10.0", "0.0")],
    "Spark's CSV": [text(*IDS), text("1.0E10", "1.0", "3.0E10")],
}


@pytest.mark.parametrize("shards", [1e-9, 32])
@pytest.mark.parametrize("kind", PARTS)
def test_a_value_is_one_level_in_any_type(tmp_path, monkeypatch, kind, shards):
    monkeypatch.setattr(plan, "FEWEST_SHARDS", shards)
    folder = folder_of(tmp_path, PARTS[kind])
    found = load(folder, categorical=["k"])
    assert len(found.catalog.sizes) == (1 if shards < 1 else 2)
    levels = found.features[:, :-1]
    assert_array_equal(levels @ levels.T, np.tile(np.eye(3), (2, 2)))
    assert levels.shape == (6, 3)
    assert noted(found, "differs in type")
    assert_array_equal(load(folder, found.schema).features, found.features)
    labels = load(folder, target="k", categorical=["k"])
    assert labels.summary.label_rows.tolist() == [2, 2, 2]
    assert_array_equal(labels.targets[:3], labels.targets[3:])


def test_merged_whole_numbers_are_named_as_integers(tmp_path):
    folder = folder_of(tmp_path, [parquet([10**10]), parquet([1e10, 2e10, 0.5])])
    levels = load(folder, categorical=["k"]).schema.columns[0].levels
    assert levels == ["0.5", "10000000000", "20000000000"]


@pytest.mark.parametrize(
    ("parts", "levels"),
    [
        ([text("1.1", "3.5"), text("1.10", "3.5")], ["1.1", "1.10", "3.5"]),
        ([text("01", "7"), text("1", "7")], ["01", "1", "7"]),
        ([text("2", "2.0"), text("2", "2")], ["2", "2.0"]),
        ([parquet(["2", "2"]), parquet(["2.0"])], ["2", "2.0"]),
    ],
)
def test_text_that_may_be_two_things_stays_two(tmp_path, parts, levels):
    found = load(folder_of(tmp_path, parts), categorical=["k"])
    assert found.schema.columns[0].levels == levels
    assert noted(found, "count as different levels")


def test_parts_of_one_type_keep_their_spelling(tmp_path):
    gaps = pa.array([None], pa.int64())
    folder = folder_of(tmp_path, [parquet([1e10, 0.0]), parquet([1e10, -0.0]), parquet(gaps)])
    levels = load(folder, categorical=["k"], missing="drop").schema.columns[0].levels
    assert levels == ["-0", "0", "1e+10"]


def test_a_rounded_id_is_not_merged(tmp_path):
    folder = folder_of(tmp_path, [parquet([10**18]), parquet([1e18])])
    assert len(load(folder, categorical=["k"]).schema.columns[0].levels) == 2


def test_durations_in_two_units_are_refused(tmp_path):
    parts = [parquet(pa.array([timedelta(1)], pa.duration(unit))) for unit in ("s", "ms")]
    assert "one unit" in refusal(folder_of(tmp_path, parts), categorical=["k"])


@pytest.mark.parametrize("pattern", ["", "*", "**/*", "_k=*/*"])
def test_keys_and_markers_of_other_writers(tmp_path, pattern):
    for key in "1", "4", "NULL":
        folder = folder_of(tmp_path / f"_k={key}", ["x,y\n7,0.5\n"])
        (folder / "1.csv._COPYING_").write_text("x,y\n8,0.")
        (tmp_path / f"_k={key}_$folder$").touch()
    (tmp_path / "_run=1").write_text("done")
    found = load(tmp_path / pattern, missing="fill")
    assert found.feature_names == ["x", "_k"]
    assert found.features.tolist() == [[7, 1], [7, 4], [7, 2.5]]


@pytest.mark.parametrize("header", ["a,b,y\n", ""])
@pytest.mark.parametrize("ends", [("", ","), (",", ""), (",", ",,")])
@pytest.mark.parametrize("in_header", [True, False])
def test_lines_of_any_part_may_end_in_separators(tmp_path, header, ends, in_header):
    body = "5,2,0.5\n4,7,1.5\n"
    parts = [
        (header.replace("\n", f"{end}\n") if in_header else header) + body.replace("\n", f"{end}\n")
        for end in ends
    ]
    found = load(folder_of(tmp_path, parts), target="-1")
    assert found.features.tolist() == [[5, 2], [4, 7]] * 2
    assert load(tmp_path, found.schema).targets.tolist() == [0.5, 1.5] * 2
