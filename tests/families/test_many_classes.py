"""A model of many classes keeps within `--max-gigabytes`, or is refused before it is begun."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from degas_zmq import InputError


def wide_file(classes, features):
    """Five rows for each class, each with an entry that tells it and one in the last column."""
    lines = [f"{n % classes} {n % classes + 1}:1 {features}:{n % 7}\n" for n in range(5 * classes)]
    Path("wide.svm").write_text("".join(lines))
    return "wide.svm"


@pytest.fixture
def peak_bytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.parametrize(
    ("problem", "features", "flags"),
    [
        ("multinomial", 200_000, []),
        ("multinomial", 200_000, ["--lower", "x1=0"]),
        ("logistic", 1_000_000, []),
    ],
)
def test_what_cannot_fit_is_refused_at_once(cli, peak_bytes, problem, features, flags):
    with pytest.raises(InputError, match=r"200 classes.* needs [\d.]+ GB, over the limit of 1 GB"):
        cli.solve(wide_file(200, features), "--problem", problem, "--max-gigabytes", 1, *flags)
    assert peak_bytes() < 100e6


def test_the_memory_that_a_refusal_names_is_enough(cli, peak_bytes):
    options = [wide_file(10, 60_000), "--problem", "multinomial", "--l1-frac", 0.3, "--tol", 1e-4]
    with pytest.raises(InputError, match="needs") as refusal:
        cli.solve(*options, "--max-gigabytes", 0.15)
    needed = float(re.search(r"needs ([\d.]+) GB", str(refusal.value))[1])
    model = cli.solve(*options, "--max-gigabytes", needed + 0.001)
    assert (model["coef"][:, :10].argmax(axis=1) == np.arange(10)).all()
    assert needed / 4 < peak_bytes() / 1e9 < needed
