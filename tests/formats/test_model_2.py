"""A model of format 2, which says what words mark a gap, goes on predicting.

`model_2/` is never edited. It was fitted to its `data.csv` with `--missing-words unknown`.
"""

import csv
from pathlib import Path

import numpy as np
import pytest

from degas_zmq import InputError
from tests.modelling.conftest import Commands

SAMPLE = Path(__file__).with_name("model_2")


def test_na_is_still_a_level(capsys):
    rows = list(csv.DictReader((SAMPLE / "data.csv").read_text().splitlines()))
    X = [
        [float(row["height"]), float(row["width"])]
        + [row["colour"] == level for level in ("NA", "blue", "red")]
        for row in rows
    ]
    with np.load(SAMPLE / "model.npz") as model:
        assert model["format"] == 2
        expected = X @ model["coef"] + model["intercept"]
    found = Commands(capsys).predict(SAMPLE / "data.csv", "--values", run=SAMPLE)
    assert np.array(found["value"], float) == pytest.approx(expected)
    assert found["prediction"] == np.where(expected > 0, "yes", "no").tolist()


def test_its_own_word_is_still_a_gap(capsys, tmp_path):
    (tmp_path / "data.csv").write_text("height,width,colour\n1,2,red\n1,2,unknown\n")
    with pytest.raises(InputError, match="line 3, column 'colour': the value is missing"):
        Commands(capsys).predict(tmp_path / "data.csv", run=SAMPLE)
