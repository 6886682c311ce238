"""A table gives the same data however it was saved."""

import csv
import gzip
import io
import itertools
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.data.helpers import load, noted, refusal, saved

FRAME = pd.DataFrame(
    {
        "größe": [1.5, -0.25, 1200.125, 3.0, 1e-7],
        "city": ["Zürich", "São Paulo", "Zürich", 'a, "b"; c', "São Paulo"],
        "owned": [True, False, False, True, True],
        "price": [10.5, 20.0, 3000.75, 40.0, 50.0],
    }
)
EXPECTED = pd.get_dummies(FRAME.drop(columns="price"), prefix_sep="=").astype(float)
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def check(dataset):
    assert sorted(dataset.feature_names) == sorted(EXPECTED.columns)
    assert_array_equal(dataset.features, EXPECTED[dataset.feature_names])
    assert_array_equal(dataset.targets, FRAME.price)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("separator", ",;\t| ")
def test_encodings_separators_marks_line_ends_and_titles(write, encoding, separator):
    for decimal, end, title in itertools.product(
        ".,", ["\n", "\r\n", "\r"], ["", "Flats, 2024\n\n"]
    ):
        text = title + FRAME.to_csv(index=False, sep=separator, decimal=decimal)
        dataset = load(write(text.replace("\n", end).encode(encoding)), target="price")
        check(dataset)
        assert noted(dataset, "--separator") == (separator != ",")
        assert noted(dataset, "--decimal") == (decimal == ",")
        assert noted(dataset, "--encoding") == (encoding == "cp1252")
        assert noted(dataset, "--skip-lines") == bool(title)


FORMS = {
    "no last line end": CLEAN.rstrip(),
    "empty lines": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "empty rows": ",,,\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "padded title": "Flats,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "title directly above": "Flats\n" + CLEAN,
    "long title": "One, two, three, four, five\n" + CLEAN,
    "comments": "# made by a program\n# version 2, final\n" + CLEAN,
    "Excel's separator line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "padded": FRAME.to_csv(index=False, sep="|").replace("|", " ,  "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "unnamed index": FRAME.to_csv(),
    "row names as R writes them": FRAME.to_csv(index_label=False),
    "thousands": CLEAN.replace("1200.125", '"1,200.125"').replace("3000.75", "3\xa0000.75"),
    "minus sign": CLEAN.replace("-0.25", "−0.25"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "capitals": CLEAN.replace("True", "TRUE").replace("price", "Price"),
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": saved(FRAME.to_parquet),
    "parquet with an index": saved(FRAME.set_axis([5, 3, 9, 1, 0]).to_parquet, row_group_size=2),
    "parquet with categories": saved(FRAME.astype({"city": "category"}).to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_for_training_and_for_prediction(write, form):
    path = write(FORMS[form])
    check(load(path, target="price"))
    check(load(path, load(write(CLEAN), target="price").schema))


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("cp1251", ["Москва и область", "Нижний Новгород", "Северная столица"]),
        ("shift_jis", ["とうきょうの会社", "大阪のみせです", "きょうとのお寺"]),
    ],
)
def test_other_code_pages(write, encoding, levels):
    text = "city,y\n" + "".join(f"{level},1\n" for level in levels)
    path = write(text.encode(encoding))
    assert load(path, encoding=encoding).feature_names == [f"city={v}" for v in sorted(levels)]
    assert load(path).features.shape == (3, 3)


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(write):
    assert "line 7: the byte 0xe9" in refusal(write(CLEAN.encode() + b"1,\xe9,True,2\n"))
    assert "no encoding 'klingon'" in refusal(write(CLEAN), encoding="klingon")


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize("names", [[], ["a", "b", "c"]])
def test_numpy_savetxt(write, separator, names):
    X = np.random.default_rng(0).normal(size=(30, 3))
    path = write(saved(np.savetxt, X, delimiter=separator, header=separator.join(names)))
    dataset = load(path, target="-1")
    assert dataset.feature_names == (names[:2] or ["0", "1"])
    assert_array_equal(np.column_stack([dataset.features, dataset.targets]), X)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_are_read_as_written(write, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rng.integers(3, 150), rng.integers(2, 7))).round(rng.choice([1, 2, 5]))
    named, separator, mark = seed % 2, rng.choice([*",;\t| "]), rng.choice([*".,"])
    out = io.StringIO()
    csv.writer(out, delimiter=separator).writerows(
        [[f"x {k}, cm" for k in range(X.shape[1])]] * named
        + [[str(value).replace(".", mark) for value in row] for row in X]
    )
    dataset = load(write(out.getvalue()), target="0")
    assert_array_equal(np.column_stack([dataset.targets, dataset.features]), X)


def test_an_ambiguous_mark_is_settled_by_an_option_or_by_training(write):
    path = write("x;y\n7;0\n1,234;1\n")
    assert "line 3, column 'x'" in refusal(path)
    assert load(path, decimal="point").features[1] == 1234
    assert load(path, decimal="comma").features[1] == 1.234
    assert load(path, load(write("x;y\n0,5;1\n")).schema).features[1] == 1.234


def test_one_late_cell_settles_the_mark(write):
    dataset = load(write("x;y\n" + "1.234;0\n" * 30_000 + "0,5;1\n"))
    assert dataset.features[[0, -1], 0].tolist() == [1234, 0.5]


def test_numeric_headers(write):
    body = "-1,0.5,0.25\n1,0.75,0.1\n"
    counted = write("0,1,2\n" + body)
    assert load(counted, target="0").targets.tolist() == [-1, 1]
    assert load(counted, target="0", header="no").targets.tolist() == [0, -1, 1]
    years = write("2019,2020,2021\n" + body)
    assert "--header yes" in refusal(years, target="2019")
    assert load(years, target="2019", header="yes").feature_names == ["2020", "2021"]
    assert load(write("y,400,402\n" + body)).feature_names == ["400", "402"]


def test_text_without_a_header(write):
    dataset = load(write("p,x,s\ne,x,y\np,b,s\n"), target="0")
    assert dataset.targets.tolist() == ["p", "e", "p"]


def test_the_layout_can_be_given(write):
    dataset = load(write("1:2\n3:4\nx:y\n5:6\n"), file_format="csv", separator=":", skip_lines=2)
    assert (dataset.features.tolist(), dataset.targets.tolist()) == ([[5]], [6])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,2\n\n3\n4,5\n", "line 4: 1 field where the table has 2"),
        ("x,z,y\n1,2\n3,4,5\n6,7,8\n9,1,2\n", "line 2: 2 fields"),
        ("1,2\n3,4,5\n6,7,8\n9,1,2\n", "line 1"),
        ("x,y\n1,2,3,4\n5,6,7,8\n", "2 names for 4 columns"),
        ('y,x\n1,a\n1,a\n2,"b\n3,c\n', "line 4: a quote"),
        ('Title\n\nt,x,y\n"a\nb",1,2\n,,\na,1,2\nb,oops,3\n', "line 8, column 'x': 'oops'"),
        ("x,y\n1,2\ninf,3\n", "line 3, column 'x': the value is infinite"),
        ("x,y\n1,2\n2,NaN\n", "line 3, column 'y': the value is missing"),
        ("x,y\n12%,2\n15%,3\n", "'12%' is not a number"),
        ("x;y\n1,5;2\n2,5;3\n0.5;1\n", "line 4, column 'x': '0.5' does not fit the decimal comma"),
        ("t,x,y\na,1,2\nb,1,2\nTotal,2,4\n", "line 4: the last row"),
        ("x;y\n1,5;2\n2,5;3\n2.000E+03;1\n", "'2.000E+03' does not fit"),
        ("x,y\n", "no rows of data"),
        ("\n \n", "no rows of data"),
        ("<!DOCTYPE html>\n<p>Not found</p>\n", "HTML"),
    ],
)
def test_faults_name_their_place(write, text, words):
    assert words in refusal(write(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n0\n1\n", [1, 0, 1]),
        ("y\n1\n0\n1\n", [1, 0, 1]),
        ("1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("big cat\ndog\nemu\n", ["big cat", "dog", "emu"]),
        ("My pets\n\nkind\ncat\ndog\nemu\n", ["cat", "dog", "emu"]),
        (",0\n0,5\n1,6\n2,7\n", [5, 6, 7]),
        ("kind,\nno,\nyes,\nno,\n", ["no", "yes", "no"]),
        ("id,label\n7,no\n8,yes\n9,no\n", ["no", "yes", "no"]),
    ],
)
def test_files_of_labels(write, text, expected):
    assert load(write("a,b\n1,2\n3,4\n5,6\n"), labels=write(text)).targets.tolist() == expected


@pytest.mark.parametrize("text", ["1\n0\n1\n0\n", "no\nyes\nno\nyes\n", "y\n1\n0\n"])
def test_a_label_too_many_or_few_is_not_explained_away_as_a_header(write, text):
    assert "values for 3 samples" in refusal(write("a,b\n1,2\n3,4\n5,6\n"), labels=write(text))


def test_a_lone_column_with_decimal_commas(write):
    schema = load(write("x;y\n0,5;1\n")).schema
    assert load(write("x\n1,5\n2,5\n"), schema).features.tolist() == [[1.5], [2.5]]


def test_a_named_target_shows_the_header(write):
    dataset = load(write("kind,2020\na,5\nb,7\n"), target="kind")
    assert (dataset.feature_names, dataset.targets.tolist()) == (["2020"], ["a", "b"])


def test_labels_that_differ_only_as_typing_does_are_noted(write):
    assert noted(
        load(write("x,y\n1,cat\n2,Cat\n3,dog\n")), "'Cat', 'cat', which count as different"
    )
    assert not noted(load(write("x,y\n1,True\n2,true\n3,false\n")), "count as different")


@pytest.mark.parametrize("before", ["\x1b[32m", "Exported today\n"])
def test_matrix_market_with_text_before_its_banner_is_no_table(write, before):
    text = "%%MatrixMarket matrix coordinate real general\n%\n3 2 3\n1 1 0.5\n2 2 4\n3 1 2\n"
    assert "truncated or damaged" in refusal(write(before + text), target="0")
