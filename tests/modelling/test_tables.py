"""What a table means, from the command: weights, spellings, row names and missing words."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from degas_zmq import InputError

EXACT = ("--l1", 0, "--l2", 1e-3)
IDS = ["1234567890123456701", "1234567890123456702"]


def text(content, name="data.csv"):
    Path(name).write_text(content)
    return name


def parquet(name="data.parquet", **columns):
    pyarrow.parquet.write_table(pa.table(columns), name)
    return name


def predictions(cli, data, *options):
    return np.array(cli.predict(data, *options)["prediction"], float)


def score(cli, data, *options):
    cli("predict", "run", "--data", data, "--json", *options)
    return json.loads(cli.out)


def names(model):
    return model["feature_names"].tolist()


@pytest.mark.parametrize("weights", ["w", "weights.txt"])
def test_a_row_of_no_weight_has_no_part_in_the_fill(cli, weights):
    data = text("x,w,y\n0,1,0\n1,1,1\n2,1,2\n,1,1\n-9999,0,0\n")
    text("1\n1\n1\n1\n0\n", "weights.txt")
    options = "--keep", "x", "--weights", weights, "--missing", "fill", "--l1", 0, "--l2", 0.01
    assert cli.solve(data, *options)["coef"] == pytest.approx([0.5 / 0.51])
    assert predictions(cli, text("x\nNA\n")) == pytest.approx([1])


@pytest.mark.parametrize(
    "row", [",a,0,1", "inf,a,0,1", "12%,a,0,1", "1,,0,1", "1,z,0,", "1,z,0,no"]
)
def test_a_row_of_no_weight_may_hold_anything(cli, row):
    rows = "x,g,w,y\n1,a,1,1\n2,b,2,3\n4,a,1,2\n"
    options = "--weights", "w", "--max-levels", 2, *EXACT
    without = cli.solve(text(rows), *options)
    model = cli.solve(text(rows + row), *options)
    assert names(model) == ["x", "g=a", "g=b"]
    assert model["coef"] == pytest.approx(without["coef"])


@pytest.mark.parametrize("labels", [(0, 1, 7), (0, 1, 0.5), ("no", "yes", "maybe")])
def test_a_label_of_no_weight_is_no_class(cli, table, labels):
    y = [labels[k] for k in (0, 1, 0, 1, 2)]
    data = table([[0], [1], [2], [3], [4]], w=[1, 1, 1, 1, 0], y=y)
    model = cli.solve(data, "--weights", "w", *EXACT)
    assert (model["problem"], model["classes"].tolist()) == ("logistic", list(labels[:2]))
    assert "log_loss" in score(cli, data, "--weights", "w") and "unseen" not in cli.err
    with pytest.raises(InputError, match="which no sample has"):
        cli.solve(data, "--weights", "w", "--positive", labels[2])


def test_a_score_needs_no_target_of_no_weight(cli):
    cli.solve(text("x,y\n0,0\n1,1\n2,2\n"), "--l1", 1e-12)
    found = score(cli, text("x,w,y\n5,0,\n1,1,3\n2,3,3\n"), "--weights", "w")
    assert found["mean_squared_error"] == pytest.approx((4 + 3) / 4) and found["r2"] is None


@pytest.mark.parametrize(
    ("levels", "written", "meant"),
    [
        (IDS, "1234567890123456751", None),
        (IDS, "01234567890123456702", 1),
        (IDS, "1234567890123456702.0", 1),
        (["1234567890123456800", "5"], "1.2345678901234568e+18", None),  # rounded from any of 256
        (["0.1234567890123456701", "5"], "0.1234567890123456702", None),
        (["0.1", "5"], "1.000000000000000056e-01", 0),  # as numpy.savetxt writes it
        (["1", "2"], "2.0", 1),
        (["01", "1"], "1.0", None),
        (["01", "1"], "01", 0),
        (["Male", "male"], "MALE", None),
        (["False", "True"], "TRUE", 1),
        (["New York", "York"], "New York", 0),
        (["2024-01-01", "2024-01-02"], "2024-01-02 00:00:00.000000000", 1),
        (["1", "2"], "1e99999999999999999999999", None),
    ],
)
def test_another_spelling_is_a_level_only_if_it_can_be_no_other(cli, levels, written, meant):
    model = cli.solve(text("g,y\n{0},0\n{1},9\n{0},1\n".format(*levels)), "--categorical=g", *EXACT)
    effect = 0 if meant is None else model["coef"][meant]
    found = predictions(cli, text(f"g\n{written}\n"))
    assert found == pytest.approx([model["intercept"] + effect])
    assert ("unseen in training" in cli.err) == (meant is None)
    assert ("spelled otherwise" in cli.err) == (meant is not None and written not in levels)


@pytest.mark.parametrize("order", [1, -1])
def test_levels_are_read_with_their_files_decimal_mark(cli, order):
    comma = text("g;y\n1,5;0,5\n1.500;2,5\n2,25;7,5\n")
    train, other = [comma, parquet(g=[1.5, 1500, 2.25], y=[0.5, 2.5, 7.5])][::order]
    cli.solve(train, "--categorical", "g", "--l1", 1e-10)
    assert predictions(cli, other) == pytest.approx([0.5, 2.5, 7.5])


@pytest.mark.parametrize("options", [[], ["--positive", "true"], ["--class-weight", "TRUE=1"]])
def test_a_boolean_target_scores_the_same_in_every_spelling(cli, options):
    x, y = [0, 1, 2, 3, 4, 5], [False, False, True, False, True, True]
    spellings = ["False False True False True True", "FALSE false TRUE False true True", "001011"]
    files = [parquet(x=x, y=y)]
    for k, labels in enumerate(spellings):
        rows = zip(x, labels.split() if " " in labels else labels, strict=True)
        files.append(text("x,y\n" + "".join(f"{a},{b}\n" for a, b in rows), f"{k}.csv"))
    scores = []
    for train in files:
        assert len(cli.solve(train, *options, *EXACT)["classes"]) == 2
        scores += [score(cli, file) for file in files]
    assert scores[0]["accuracy"] == pytest.approx(4 / 6)
    assert scores == [pytest.approx(scores[0])] * 16


@pytest.mark.parametrize("first", [1234567890123456701, 2**64 - 2])
def test_long_labels_keep_their_digits(cli, table, first):
    y = [first, first, first + 1, first + 1]
    data = table([[0], [1], [2], [3]], y=np.array(y, np.uint64))
    cli.solve(data, "--positive", first, *EXACT)
    assert cli.predict(data)["prediction"] == list(map(str, y))
    assert score(cli, parquet(a=[0, 1, 2, 3], y=np.array(y, np.uint64)))["accuracy"] == 1


def test_a_warm_start_knows_the_classes_in_another_spelling(cli):
    cli.solve(text("x,y\n0,False\n1,True\n2,False\n"), *EXACT, out="first")
    data = parquet(x=[0, 1, 2], y=[False, True, False])
    assert cli.solve(data, "--warm-start", "first", *EXACT)["intercept"] == pytest.approx(
        -np.log(2)
    )


FRAME = pd.DataFrame({"customer": [7, 3, 9], "shop": list("aab"), "x": [1, 2, 4], "y": [2, 4, 8]})


@pytest.mark.parametrize("index", [["customer"], ["shop", "customer"]])
def test_a_saved_index_is_row_names(cli, index):
    FRAME[[*index, "x", "y"]].set_index(index).to_parquet("data.parquet")
    assert names(cli.solve("data.parquet")) == ["x"] and "'customer' as row names" in cli.err
    assert names(cli.solve("data.parquet", "--keep", "x,customer")) == ["x", "customer"]


def test_a_saved_index_is_no_label_and_takes_no_position(cli):
    FRAME.set_index("customer")[["y"]].rename(columns={"y": "sold"}).to_parquet("labels")
    FRAME.set_index("customer")[["x"]].to_parquet("features")
    assert cli.solve("features", "--labels", "labels", "--l1", 1e-10)["coef"] == pytest.approx([2])
    cli.solve(text("0,1\n2,2\n6,4\n"), "--header", "no", "--target", 0, "--l1", 1e-10)
    assert predictions(cli, "features") == pytest.approx([0, 2, 6], abs=1e-6)


@pytest.mark.parametrize("head", ["ROW.NAMES", "Row_Names", "UNNAMED: 0", "Unnamed: 0.1", ""])
def test_row_names_in_any_case(cli, head):
    assert names(cli.solve(text(f",{head},X,Y\n1,5,1,2\n2,6,2,4\n3,9,4,7\n"))) == ["X"]


@pytest.mark.parametrize(
    "column", [pd.Categorical([10, 20, 40]), pd.period_range("2024-01", periods=3, freq="M")]
)
def test_codes_stay_numbers_with_a_note(cli, column):
    pd.DataFrame({"g": column, "y": [1, 2, 5]}).to_parquet("data.parquet")
    assert names(cli.solve("data.parquet")) == ["g"] and "--categorical" in cli.err
    assert len(names(cli.solve("data.parquet", "--categorical", "g"))) == 3


def test_two_columns_that_differ_in_case_are_not_guessed_between(cli):
    cli.solve(text("age,y\n1,2\n2,4\n3,5\n"))
    with pytest.raises(InputError, match="lacks 'age'"):
        cli.predict(text("Age,AGE\n1,2\n"))


def test_a_page_that_fails_its_checksum_is_refused(cli):
    x = np.array([1.25, 2.5, 7.75])
    plain = {"compression": None, "use_dictionary": False, "write_statistics": False}
    table = pa.table({"x": x, "y": [1, 2, 4]})
    pyarrow.parquet.write_table(table, "data.parquet", write_page_checksum=True, **plain)
    cli.solve("data.parquet")
    content = bytearray(Path("data.parquet").read_bytes())
    content[content.index(x.tobytes())] ^= 1
    Path("flipped").write_bytes(content)
    with pytest.raises(InputError, match="flipped is truncated or damaged"):
        cli.solve("flipped")


@pytest.mark.parametrize("train", ["1 1:1\n3 1:2\n4 1:4\n", "1 1:1\n3 1:2 2:1\n4 1:4\n"])
@pytest.mark.parametrize("lines", ["1\n-1\n", "# none\r\n+1 qid:3\r\n-1.5e0 # zeros\r\n"])
def test_libsvm_lines_of_labels_alone_get_the_intercept(cli, train, lines):
    model = cli.solve(text(train), *EXACT)
    assert predictions(cli, text(lines)) == pytest.approx([float(model["intercept"])] * 2)


@pytest.mark.parametrize(("lines", "options"), [("x\n3\n", []), ("3\n", ["--file-format", "csv"])])
def test_a_libsvm_model_still_takes_a_table_of_one_column(cli, lines, options):
    cli.solve(text("2 1:1\n4 1:2\n8 1:4\n"), "--l1", 1e-10)
    assert predictions(cli, text(lines), *options) == pytest.approx([6])


@pytest.mark.parametrize("rule", [[], ["--missing", "fill"], ["--missing", "drop"]])
def test_na_in_parquet_text_is_a_level(cli, rule):
    model = cli.solve(parquet(g=["EU", "NA", "SA"], y=[1, 5, 9]), "--l1", 1e-10, *rule)
    assert names(model) == ["g=EU", "g=NA", "g=SA"] and model["format"] == 2
    assert predictions(cli, text("g\nNA\nSA\n")) == pytest.approx([5, 9])
    assert len(predictions(cli, parquet(g=["null"]))) == 1 and "unseen" in cli.err


def test_na_in_parquet_text_may_be_a_label_or_the_only_level(cli):
    data = parquet(x=[0, 1, 2, 3], g=["NA"] * 4, y=["EU", "EU", "NA", "NA"])
    assert names(cli.solve(data, *EXACT)) == ["x", "g=NA"]
    assert score(cli, text("x,g,y\n0,NA,EU\n3,NA,NA\n"))["accuracy"] == 1
    assert score(cli, "data.csv", "--labels", text("EU\nNA\n", "labels"))["accuracy"] == 1


def test_a_model_that_filled_in_na_does_so_in_parquet_too(cli):
    model = cli.solve(text("g,y\nEU,1\nNA,5\nSA,9\n"), "--missing", "fill", "--l1", 1e-10)
    assert model["format"] == 1 and "--missing-words" in cli.err
    assert predictions(cli, parquet(g=["NA", None, "SA"])) == pytest.approx([5, 5, 9])


def test_nan_among_parquet_floats_is_no_level(cli):
    data = parquet(g=[1.5, np.nan, 2.5], y=[1, 5, 9])
    assert names(cli.solve(data, "--categorical", "g", "--missing", "drop")) == ["g=1.5", "g=2.5"]


def test_missing_words_replace_the_usual_ones_and_stay_with_the_model(cli):
    data = text("x,g,y\n1,EU,1\n-999,NA,5\n3,unknown,9\nunknown,EU,2\n")
    with pytest.raises(InputError, match="if 'NA' is a value, give --missing-words"):
        cli.solve(data, "--drop", "x")
    assert "g=NA" in names(cli.solve(data, "--drop", "x", "--missing-words", ""))
    model = cli.solve(data, "--missing-words", "unknown,-999", "--missing", "fill", *EXACT)
    assert names(model) == ["x", "g=(missing)", "g=EU", "g=NA"] and model["format"] == 2
    expected = np.array([[2, 0, 0, 1], [2, 1, 0, 0]]) @ model["coef"] + model["intercept"]
    assert predictions(cli, text("x,g\n-999.0,NA\nNA,unknown\n")) == pytest.approx(expected)
    assert predictions(cli, parquet(x=[-999, 2], g=["NA", "unknown"])) == pytest.approx(expected)
