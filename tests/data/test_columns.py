"""What a table's columns mean, in training and in prediction."""

import msgspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from degas_zmq.data.dataset import Schema
from tests.data.helpers import dense, load, noted, refusal, saved

TABLE = "age,town,zip,w,sold\n30,b,10,1,no\n40,a,20,2,yes\n50,b,10,0.5,yes\n"
GAPS = "x,t,y\n1,a,1\nNA,b,2\n5,,3\n6,a,\n"


@pytest.fixture
def schema(write):
    trained = load(write(TABLE), target="sold", weights="w", categorical=["zip"]).schema
    return msgspec.json.decode(msgspec.json.encode(trained), type=Schema)


def test_roles(write):
    dataset = load(write(TABLE), target="sold", weights="w", categorical=["zip"], drop=["age"])
    assert dataset.feature_names == ["town=a", "town=b", "zip=10", "zip=20"]
    assert_array_equal(dataset.features, [[0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0]])
    assert dataset.targets.tolist() == ["no", "yes", "yes"]
    assert dataset.weights.tolist() == [1, 2, 0.5]
    assert load(write(TABLE), target="sold", keep=["zip", "age"]).feature_names == ["age", "zip"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give --target one of 'age', 'town'"),
        ({"target": "sol"}, "did you mean 'sold'"),
        ({"target": "sold", "drop": ["colour"]}, "no column 'colour' for --drop"),
        ({"target": "sold", "weights": "town"}, "line 2, column 'town'"),
        ({"target": "sold", "keep": ["sold"]}, "no column left"),
        ({"target": "sold", "max_levels": 1}, "--max-levels"),
        ({"target": "sold", "max_features": 4}, "--max-features"),
        ({"target": "sold", "max_features": 0}, "positive"),
    ],
)
def test_options_that_do_not_fit(write, options, words):
    assert words in refusal(write(TABLE), **options)


@pytest.mark.parametrize("labels", [[-1, 1], [0, 1], [1, 2], ["no", "yes"], [0.5, 2.0]])
def test_labels_stay_the_users_own(write, labels):
    targets = load(write("x,y\n5,{}\n3,{}\n".format(*labels))).targets.tolist()
    assert list(map(repr, targets)) == list(map(repr, labels))


def test_prediction_matches_columns_by_name(write, schema):
    dataset = load(write("extra,zip,Town,age\nq,20.0,b,33\nr,10,z,44\n"), schema)
    assert_array_equal(dataset.features, [[33, 0, 1, 0, 1], [44, 0, 0, 1, 0]])
    assert dataset.targets is None
    assert noted(dataset, "unseen in training, which add nothing, in 1 row: 'z'")
    assert "lacks 'zip'" in refusal(write("town,age\nb,33\n"), schema)
    assert "line 2, column 'age'" in refusal(write("town,age,zip\nb,old,10\n"), schema)


@pytest.mark.parametrize("row", ["33,b,20,1,no\n", "33,b,20,1\n", "33,b,20\n"])
def test_prediction_without_a_header(write, schema, row):
    assert_array_equal(load(write(row), schema).features, [[33, 0, 1, 0, 1]])


def test_prediction_keeps_rows_whose_target_is_unknown(write, schema):
    dataset = load(write("age,town,zip,sold\n1,a,10,no\n2,a,10,\n"), schema)
    assert len(dataset.features) == 2
    assert dataset.weights.tolist() == [1, 0]


def test_a_table_for_a_model_of_a_matrix(write):
    dataset = load(write("a,y,b\n1,0,2\n"), Schema(width=2), target="y")
    assert_array_equal(dataset.features, [[1, 2]])
    assert "3 columns" in refusal(write("a,y,b\n1,0,2\n"), Schema(width=2))


def test_a_table_for_a_model_of_a_builtin_set(write):
    trained = load("builtin:iris")
    frame = pd.DataFrame(trained.features, columns=trained.feature_names).iloc[:, ::-1]
    assert_array_equal(load(write(frame.to_csv()), trained.schema).features, trained.features)


def test_missing_values_stop_by_default(write):
    assert "line 3, column 'x': the value is missing" in refusal(write(GAPS))
    frame = pd.DataFrame({"x": pd.array([1, None], "Int64"), "y": [1, 2]})
    assert "row 1 (counting from 0), column 'x'" in refusal(write(saved(frame.to_parquet)))


def test_dropping_rows_drops_their_labels_and_weights(write):
    dataset = load(
        write(GAPS),
        missing="drop",
        drop=["y", "t"],
        labels=write("7\n8\n9\n6\n"),
        weights=write("1\n2\n3\n4\n"),
    )
    assert dataset.features.tolist() == [[1], [5], [6]]
    assert (dataset.targets.tolist(), dataset.weights.tolist()) == ([7, 9, 6], [1, 3, 4])
    assert load(write(GAPS), missing="drop").feature_names == ["x", "t=a"]


def test_filling_uses_the_training_mean(write):
    dataset = load(write(GAPS), missing="fill")
    assert dataset.feature_names == ["x", "t=(missing)", "t=a", "t=b"]
    assert_array_equal(dataset.features, [[1, 0, 1, 0], [3, 0, 0, 1], [5, 1, 0, 0]])
    later = load(write("x,t\n?,NA\n100,a\n"), dataset.schema)
    assert_array_equal(later.features, [[3, 1, 0, 0], [100, 0, 1, 0]])


def test_levels_are_stored_as_codes(write):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.integers(-1, 2, 500), "t": [f"k{k}" for k in rng.integers(0, 90, 500)]}
    )
    dataset = load(write(frame.assign(y=1).to_csv(index=False)))
    [slab] = dataset.slabs
    assert (slab.blocks[0].values.dtype, slab.blocks[1].codes.dtype) == (np.float32, np.uint8)
    assert_array_equal(dense(dataset.features), pd.get_dummies(frame).astype(float))


def test_identifiers_are_pointed_out(write):
    path = write("n,name,y\n" + "".join(f"{k},p{k},1\n" for k in range(30)))
    assert "column 'name' is text that differs in every row" in refusal(path)
    assert noted(load(path, drop=["name"]), "'n' only counts the rows")


def test_look_alike_levels_and_names_are_reported(write):
    dataset = load(write("t,t,y\nMale,1,1\nmale,2,2\n"))
    assert dataset.feature_names == ["t=Male", "t=male", "t.1"]
    assert noted(dataset, "count as different levels")
    assert noted(dataset, "a second column 't'")


@pytest.mark.parametrize("column", [pd.to_datetime(["2024-01-01", "2024-01-02"]), [[1], [2]]])
def test_parquet_types_that_are_no_features(write, column):
    path = write(saved(pd.DataFrame({"c": column, "x": [1, 2], "y": [True, False]}).to_parquet))
    assert "column 'c' holds" in refusal(path)
    assert load(path, drop=["c"]).features.tolist() == [[1], [2]]
