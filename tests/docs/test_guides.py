"""The README and the guides run as written, and do what they say."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.docs import manual
from tests.docs.manual import README, Block
from tests.support import result_of


def coefficients(run):
    return pd.read_csv(run / "coefficients.csv").set_index("feature")["coefficient"]


def check_tutorial(folder, output):
    predictions = pd.read_csv(folder / "predictions.csv")
    new = pd.read_csv(folder / "new.csv")
    assert predictions["patient"].tolist() == new["patient"].tolist()
    assert (predictions["prediction"] == new["diagnosis"]).mean() > 0.9
    assert result_of(folder / "sparser")["nonzeros"] < result_of(folder / "first")["nonzeros"]


def check_penalty(folder, output):
    adjusted = coefficients(folder / "adjusted")
    assert adjusted["age"] != 0 and adjusted["sex"] != 0 and adjusted["s5"] == 0


def check_counts(folder, output):
    rates = coefficients(folder / "frequency")
    assert rates["region=city"] - rates["region=village"] == pytest.approx(0.6, abs=0.2)


def check_large_data(folder, output):
    assert coefficients(folder / "clicks")["price"] == pytest.approx(-0.5, abs=0.05)
    assert pd.read_parquet(folder / "chances.parquet")["visit"].tolist() == list(range(160_000))


def check_operators(folder, output):
    assert len(re.findall("^converged ", output, re.M)) == 5
    assert "converged True" in output  # the window
    assert result_of(folder / "saved")["resumed_at"] == 200
    assert result_of(folder / "damped")["algorithm"] == "rules.py:Damped"
    assert result_of(folder / "apart")["figures"]["selected"] == 5
    with np.load(folder / "values/model.npz") as first:
        for run in "saved", "damped":
            with np.load(folder / run / "model.npz") as model:
                np.testing.assert_allclose(model["x"], first["x"], rtol=0, atol=2e-6)


CHECKS = {
    "tutorial.md": check_tutorial,
    "penalty.md": check_penalty,
    "counts.md": check_counts,
    "large-data.md": check_large_data,
    "operators.md": check_operators,
}


def without_numbers(line):
    return re.sub(r"\d[\d.,]*(e[-+]\d+)?", "0", line).split()


def test_the_readme_lists_the_guides():
    assert CHECKS.keys() < {page.name for page in manual.guides()}


def runnable(page):
    return [block for block in manual.blocks(page) if not block.mark]


RUN = [page for page in (README, *manual.guides()) if runnable(page)]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
def test_a_guide_runs(page, tmp_path):
    status, output = manual.run(runnable(page), tmp_path)
    assert status == 0, output

    printed = [without_numbers(line) for line in output.splitlines()]
    for block in runnable(page):
        for line in block.shown_output:
            assert without_numbers(line) in printed, output
    # The files that the prose names; links have a test of their own.
    for name in re.findall(r"(?<!\[)`((?:\w+/)+\w+\.\w+)`", page.read_text("utf-8")):
        assert (tmp_path / name).exists() or (manual.ROOT / name).exists(), name
    if page.name in CHECKS:
        CHECKS[page.name](tmp_path, output)


@pytest.mark.parametrize("line", ["absent", "absent &", "absent | cat"])
def test_a_failing_command_fails_its_page(tmp_path, line):
    status, output = manual.run([Block("sh", f"{line}\ntrue\n", "")], tmp_path)
    assert status != 0 and "absent" in output
