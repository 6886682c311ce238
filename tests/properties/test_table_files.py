"""Seeded tables through the command: the format does not matter, and a weight is a count."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.modelling.conftest import Commands

ROWS = 60
LABELS = [
    [False, True],
    ["no", "yes"],
    [1234567890123456701, 1234567890123456702],
    [0.5, 2.0],
    ["ant", "bee", "cow"],
    None,  # values
]
CODES = ["id", "size", "switch", "count"]  # to be read as levels


def make_frame(seed, gaps):
    """A column of each type, with gaps in all that can have them, and the target `y`."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=ROWS),
            "flag": pd.array(rng.random(ROWS) < 0.5, "boolean"),
            "small": pd.array(rng.integers(-3, 4, ROWS), "Int8"),
            "town": rng.choice(["Köln", "a,b", "New York", 'say "no"'], ROWS),
            "kind": pd.Categorical(rng.choice(["u", "v"], ROWS), ["v", "unused", "u"]),
            "grade": pd.Categorical(rng.choice([1, 2, 5], ROWS)),
            "id": pd.array(1234567890123456701 + rng.integers(0, 3, ROWS), "Int64"),
            "size": rng.choice([0.1, 2.0, 1e22], ROWS),
            "switch": pd.array(rng.random(ROWS) < 0.5, "boolean"),
            "count": rng.integers(0, 3, ROWS).astype(float),
        }
    )
    signal = frame["x"].to_numpy() + rng.normal(size=ROWS)
    for name in frame if gaps else []:
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.03)
    labels = LABELS[seed % len(LABELS)]
    ranks = signal.argsort().argsort()
    frame["y"] = signal if labels is None else np.array(labels)[ranks * len(labels) // ROWS]
    return frame


def outcome(commands, data, *options):
    """The linear model's values for each row, and the score."""
    columns = commands.predict(data, "--values", *options)
    names = [name for name in columns if name.startswith("value")] or ["prediction"]
    values = np.array([[float(cell or "nan") for cell in columns[name]] for name in names])
    commands("predict", "run", "--data", data, "--json", *options)
    return values, json.loads(commands.out)


@pytest.fixture
def commands(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Commands(capsys)


@pytest.mark.parametrize("rule", ["error", "drop", "fill"])
@pytest.mark.parametrize("seed", range(len(LABELS)))
def test_a_frame_is_the_same_as_csv_and_as_parquet(commands, seed, rule):
    frame = make_frame(seed, gaps=rule != "error")
    frame.index = np.random.default_rng(seed).permutation(ROWS) + 100
    layout = {"sep": ";", "decimal": ","} if seed % 2 else {}
    frame.to_csv("data.csv", **layout)
    frame.rename_axis("customer").to_parquet("data.parquet", row_group_size=25)
    options = "--categorical", ",".join(CODES), "--missing", rule, "--l1", 0.01, "--l2", 0.1
    outcomes, widths = [], set()
    for train in "data.csv", "data.parquet":
        widths.add(commands.solve(train, *options)["coef"].shape)
        for data in "data.csv", "data.parquet":
            outcomes.append(outcome(commands, data))
            assert "unseen" not in commands.err
    assert len(widths) == 1
    for values, score in outcomes[1:]:
        assert_allclose(values, outcomes[0][0], atol=1e-5)
        assert score == pytest.approx(outcomes[0][1], abs=1e-5) and len(score) == 3


@pytest.mark.parametrize(
    "options",
    [
        ["--missing", "fill"],
        ["--missing", "fill", "--standardize", "--max-levels", 5],
        ["--missing", "drop", "--standardize"],
    ],
    ids=lambda options: " ".join(map(str, options)),
)
@pytest.mark.parametrize("seed", range(len(LABELS)))
def test_a_weight_is_a_number_of_copies(commands, seed, options):
    frame = make_frame(seed, gaps=True)
    weights = np.random.default_rng(seed).integers(0, 4, ROWS)
    absent = np.flatnonzero(weights == 0)
    frame.loc[absent, "x"] = -9999.0
    frame.loc[absent, "town"] = [f"only {row}" for row in absent]
    if seed % len(LABELS) in (1, 4):
        frame.loc[absent[0], "y"] = "stray"
    frame.loc[frame.index.repeat(weights)].to_parquet("copies", index=False)
    frame.assign(w=weights).to_parquet("weighted")
    np.save("w.npy", weights)
    common = [*options, "--categorical", ",".join(CODES), "--l2", 0.1]
    if LABELS[seed] is not None and seed % 2:
        common += ["--class-weight", "balanced"]
    copies = commands.solve("copies", *common)
    values, score = outcome(commands, "copies")
    source = ["--weights", "w"] if seed < 3 else ["--weights", "w.npy", "--drop", "w"]
    weighted = commands.solve("weighted", *common, *source)
    for key in "feature_names", "classes":
        assert weighted[key].tolist() == copies[key].tolist()
    assert_allclose(weighted["coef"], copies["coef"], atol=1e-5)
    assert_allclose(outcome(commands, "copies")[0], values, atol=1e-5)
    found = outcome(commands, "weighted", *source[:2])[1]
    assert found | {"samples": 0} == pytest.approx(score | {"samples": 0}, abs=1e-5)
