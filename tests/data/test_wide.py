"""Tables of very many columns are read in bulk, or refused before the memory is taken."""

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from degas_zmq.data import catalog, limits
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import footers, row_groups
from degas_zmq.data.tables.text import delimited, layout
from degas_zmq.errors import InputError
from tests.data.helpers import folder_of, load, noted, refusal, saved

NUMBERS = pd.DataFrame(np.random.default_rng(0).integers(-99, 99, (40, 600)) / 8).add_prefix("c")


@pytest.fixture(autouse=True)
def _wide_sooner(monkeypatch):
    monkeypatch.setattr(limits, "VERY_WIDE", 100)


@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}])
def test_odd_columns_among_many_plain_ones(write, monkeypatch, form, in_batches):
    if in_batches:
        for name in "WHOLE_BYTES", "BATCH_BYTES", "WIDE_BATCH_BYTES", "_LEAST_COLUMN_BYTES":
            monkeypatch.setattr(delimited, name, 50)
    frame = NUMBERS.assign(c3=[*"ab"] * 20, c300=[True, False] * 20, c301=["01", "02"] * 20)
    frame.loc[[2, 30], "c7"] = np.nan
    frame.loc[35, "c500"] = -999
    labels = 2**60 + np.arange(40) % 2
    path = write(frame.assign(y=labels).to_csv(index=False, **form).replace("\n", "\n\n", 3))
    found = load(path, missing="fill", missing_words=["-999"])
    expected = pd.get_dummies(frame, columns=["c3"], prefix_sep="=").astype(float)
    expected = expected.replace(-999, np.nan)
    expected = expected.fillna(expected.mean())[found.feature_names]
    assert expected.shape == (40, 601)
    assert_allclose(found.features, expected, rtol=1e-14)
    assert_array_equal(found.targets, labels)
    assert "'c301' was saved from strings of digits" in found.summary.cautions[0]
    assert noted(found, "filled in 3 missing values")
    assert_array_equal(load(path, found.schema).features, found.features)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("inf", "column 'c400': the value is infinite"),
        ("7%", "'7%' is not a"),
        ("1,2", "602 fields"),
    ],
)
def test_a_fault_among_many_columns_names_its_place(write, cell, words):
    frame = NUMBERS.astype(str).assign(y="1")
    frame.loc[20, "c400"] = "HERE"
    message = refusal(write(frame.to_csv(index=False).replace("HERE", cell)))
    assert "line 22" in message
    assert words in message


def test_short_columns_share_their_calls_to_arrow(write, monkeypatch):
    """Each call takes time for all columns of the file, so one for each would be quadratic."""
    calls = []
    stream = row_groups.ParquetFile._stream
    monkeypatch.setattr(
        row_groups.ParquetFile, "_stream", lambda *given: calls.append(1) or stream(*given)
    )
    for name, value in {"WHOLE_BYTES": 0, "BATCH_BYTES": 1, "_FEWEST_ROWS": 7}.items():
        monkeypatch.setattr(row_groups, name, value)
    found = load(write(saved(NUMBERS.assign(y=0.5).to_parquet)))
    assert_array_equal(found.features, NUMBERS)
    assert 0 < len(calls) < 20


@pytest.mark.parametrize("separator", ",\t ")
def test_too_many_columns_of_text_are_refused_before_any_is_parsed(write, monkeypatch, separator):
    path = write((separator.join("1" * 500_000) + "\n") * 3)
    monkeypatch.delattr(layout, "find")
    assert "with 500,000 columns, needs 1.15 GB" in refusal(path, max_gigabytes=1)


def test_too_many_columns_of_parquet_are_refused_before_the_footer_is_parsed(write, monkeypatch):
    path = write(saved(NUMBERS.to_parquet))
    monkeypatch.setattr(footers, "_COLUMN_BYTES", 2_000_000)
    monkeypatch.delattr(pyarrow.parquet, "ParquetFile")
    assert "with 600 columns, needs 1.35 GB" in refusal(path, max_gigabytes=1)


def test_each_reader_needs_room_for_the_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(footers, "_COLUMN_BYTES", 800_000)
    folder = folder_of(tmp_path, [saved(NUMBERS.assign(y=0.5).to_parquet)] * 2)
    found = catalog.open_source(ReadOptions(data=str(folder), max_gigabytes=1), 0)
    found.check_room(1)
    with pytest.raises(InputError, match=r"in 2 processes, with 601 columns, needs 1\.3"):
        found.check_room(4)


def test_one_very_long_label_among_many(write):
    labels = ["z" * 100_000, *(f"n{k}" for k in range(5_000))]
    path = write("x,y\n" + "".join(f"1,{label}\n" for label in labels))
    assert "a label of 100,000 bytes" in refusal(path, max_gigabytes=1)
