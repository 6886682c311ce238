"""Side files that must hold numbers: weights, offsets and penalty factors."""

import numpy as np
import pandas as pd
import pytest

from degas_zmq.errors import InputError
from degas_zmq.runs.regression.spec import read_factors
from tests.data.helpers import load, refusal, saved


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b,c,y\n1,2,3,0\n4,0,1,1\n2,5,7,0\n")
    return path


def side_file(data, content):
    path = data.with_name("side")
    path.write_bytes(content)
    return str(path)


@pytest.mark.parametrize(
    "content",
    [
        b"1.5\ninf\n0\n",
        b"1.5 inf 0\n",
        b"factor\n1.5\ninf\n0\n",
        b"1,5\r\nInf\r\n0\r\n",
        b",0\n0,1.5\n1,inf\n2,0.0\n",
        "1.5\ninf\n0\n".encode("utf-8-sig"),
        "1.5\ninf\n0\n".encode("utf-16"),
        saved(pd.DataFrame({"factor": [1.5, np.inf, 0]}).to_parquet),
    ],
    ids=["bare", "one line", "header", "comma", "pandas", "mark", "utf-16", "parquet"],
)
def test_a_penalty_factor_may_be_infinite(data, content):
    factors = read_factors(side_file(data, content), load(data).summary.width)
    assert factors.tolist() == [1.5, np.inf, 0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"1\n-2\n0\n", "row 1 .* the factor is -2"),
        (b"factor\n1\n-inf\n0\n", "row 1 .* the factor is -inf"),
        (b"factor\n1\n#REF!\n0\n", "line 3, .* is not a number; mend it$"),
        (b"factor\n", "'factor' is not a number"),
    ],
)
def test_a_bad_penalty_factor_is_named(data, content, words):
    with pytest.raises(InputError, match=words):
        read_factors(side_file(data, content), load(data).summary.width)


@pytest.mark.parametrize("option", ["weights", "offset"])
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"w\n1\n#REF!\n2\n", "line 3, column 'w': '#REF!' is not a number"),
        (b"w\n1\nlow\nhigh\n", "line 3, column 'w': 'low' is not a number"),
        (b"w\n1\ninf\n2\n", "line 3, column 'w': the value is infinite"),
    ],
)
def test_a_bad_weight_or_offset_is_named(data, option, content, words):
    message = refusal(data, **{option: side_file(data, content)})
    assert words in message
    assert "--categorical" not in message
