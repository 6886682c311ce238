"""Files whose rows or columns could be taken for others, from the command to its output."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import degas_zmq as dz
from degas_zmq.data.tables import row_groups
from degas_zmq.data.tables.text import delimited

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(60, 2)), columns=["a", "b"]).assign(w=RNG.uniform(1, 2, 60))
FRAME["y"] = 2 * FRAME.a - FRAME.b + 3
SOME = FRAME[FRAME.a > -1]


@pytest.mark.parametrize("index", [None, "customer"])
def test_positions_do_not_count_a_saved_index(cli, index):
    frame = SOME.rename_axis(index)
    frame.to_parquet("data")
    frame[["w", "y"]].to_parquet("labels")
    for options in (
        ["--target", -1, "--drop", -2],
        ["--target", -1, "--weights", -2],
        ["--target", 3, "--keep", "-4,-3"],
        ["--labels", "labels", "--target", -1, "--drop", "-1,-2"],
    ):
        model = cli.solve("data", "--l1", 0, *options)
        assert_allclose(model["coef"], [2, -1])
    assert_allclose(np.array(cli.predict("data", "--carry", -1)["y"], float), frame.y)
    table = pa.Table.from_pandas(frame)
    assert_allclose(dz.fit(table, target="-1", keep=["0", "1"], l1=0, workers=0).coef_, [2, -1])


def test_a_saved_index_is_no_column_of_a_file_without_a_header(cli):
    frame = SOME[["y", "a", "b"]]
    frame.to_parquet("data")
    frame.to_csv("new", header=False, index=False)
    cli.solve("data", "--l1", 0)
    assert_allclose(np.array(cli.predict("new")["prediction"], float), frame.y)


def test_a_position_that_is_the_row_names_of_a_text_table_is_noted(cli):
    SOME.to_csv("data")
    cli.solve("data", "--target", 0, "--problem", "lasso")
    assert "--target 0 is 'column 0', which seems to hold row names" in cli.out + cli.err


@pytest.mark.parametrize("whole_bytes", [0, 10**6])
def test_one_column_as_exposure_and_weights(cli, monkeypatch, whole_bytes):
    monkeypatch.setattr(row_groups, "WHOLE_BYTES", whole_bytes)
    frame = FRAME.assign(y=np.exp(FRAME.a / 2) * FRAME.w)
    frame.to_parquet("data")
    model = cli.solve("data", "--problem", "gamma", "--exposure", "w", "--weights", "w", "--l1", 0)
    assert_allclose(model["coef"], [0.5, 0], atol=1e-6)
    predictions = cli.predict("data", "--weights", "w")["prediction"]
    assert_allclose(np.array(predictions, float), frame.y, rtol=1e-5)


def test_an_error_of_ours_is_not_blamed_on_the_file(cli, monkeypatch):
    FRAME.to_parquet("data")
    monkeypatch.setattr(row_groups.ParquetFile, "_leaves_of", lambda *_: [][0])
    with pytest.raises(IndexError):
        cli.solve("data")


@pytest.mark.parametrize("batch_bytes", [None, 97])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(("columns", "separator"), [("ab", ","), ("ab", "\t"), ("a", ",")])
def test_a_row_that_is_all_missing_keeps_its_place(
    cli, monkeypatch, columns, separator, header, batch_bytes
):
    FRAME.to_csv("data", index=False)
    model = cli.solve("data", "--l1", 0, "--keep", ",".join(columns))
    for name in ("WHOLE_BYTES", "BATCH_BYTES", "WIDE_BATCH_BYTES") if batch_bytes else ():
        monkeypatch.setattr(delimited, name, batch_bytes)
    new = FRAME[list(columns)].copy()
    new.loc[[0, 5, *range(20, 50, 2), 57, 58]] = np.nan
    lines = new.to_csv(index=False, header=header, sep=separator).splitlines(keepends=True)
    padding = separator * (len(columns) - 1) + "\n"
    Path("new").write_text("".join([*lines[:9], "\n \n", *lines[9:], padding * 150]))
    for rule, rows in ("error", new), ("drop", new), ("fill", new.fillna(FRAME.mean())):
        found = cli.predict("new", "--missing", rule)["prediction"]
        expected = rows @ model["coef"] + model["intercept"]
        assert_allclose([float(cell or "nan") for cell in found], expected)
        assert ("taken for padding" in cli.err) == (len(columns) > 1)
        assert ("blank lines get no prediction" in cli.err) == (len(columns) == 1)


def test_the_command_warns_of_swallowed_rows(cli):
    frame = FRAME.assign(t=[*"pq" * 20, '"r', *"pq" * 4, 'r"', *"pq" * 5])
    frame.to_csv("data", sep="\t", index=False, quoting=csv.QUOTE_NONE)
    cli.solve("data", "--drop", "t")
    assert "warning: data, line 42: a quote" in cli.out + cli.err
    assert len(cli.predict("data")["prediction"]) == 51
    assert "warning: data, line 42: a quote" in cli.err
    assert len(cli.predict("data", "--quoting", "none")["prediction"]) == 60


def test_text_that_is_written_stays_text_in_one_row(cli):
    cells = ["a\rb", "=cmd()", " @x", "-5", "-1,5", "plain"] * 10
    FRAME.assign(**{"=t": cells}).to_parquet("data")
    cli.solve("data", "--categorical", "=t")
    assert cli("predict", "run", "--data", "data", "--carry", "=t", "--out", "out.csv") == 0
    written = pd.read_csv("out.csv")["'=t"].tolist()
    assert written == ["a\rb", "'=cmd()", "' @x", "-5", "-1,5", "plain"] * 10
    content = Path("run/coefficients.csv").read_bytes().decode()
    assert "'=t=a\rb" in [row[0] for row in csv.reader(io.StringIO(content, newline=""))]


def test_long_names_are_cut_in_the_array_and_whole_everywhere_else(cli):
    levels = [f"n{k}" for k in range(300)] + ["z" * 20_000 + end for end in "ab"]
    frame = pd.DataFrame({"t": levels * 2, "y": np.tile(np.arange(302.0), 2)})
    frame.to_csv("data", index=False)
    model = cli.solve("data", "--l1", 0, "--l2", 1e-3, "--problem", "lasso")
    names = [f"t={level}" for level in sorted(levels)]
    assert model["feature_names"].nbytes <= 4_000_000
    assert model["feature_names"][:300].tolist() == names[:300]
    assert len(set(model["feature_names"])) == 302
    assert json.loads(str(model["schema"]))["columns"][0]["levels"] == sorted(levels)
    assert dz.load("run").coef_names_.tolist() == names
    assert pd.read_csv("run/coefficients.csv").feature.tolist()[1:] == names
    cli.solve("data", "--problem", "lasso", "--warm-start", "run", out="next")
    assert "--warm-start has" not in cli.out + cli.err
