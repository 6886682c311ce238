"""Quotes that are escaped in another way or are no quotes at all, and very long cells."""

import csv

import numpy as np
import pytest

from degas_zmq.data.tables.text import delimited
from tests.data.helpers import load, refusal

CELLS = ['say "hi"', '5" disk', '"', 'a "b", c', '5", long', 'one "\ntwo"\nthree', "plain"]
CELLS += ['C:\\ "x"', 'ends\\"']


def as_spark(cell):
    escaped = cell.replace("\\", "\\\\").replace('"', '\\"')
    return cell if cell.isalpha() else f'"{escaped}"'


def as_standard(cell):
    return '"{}"'.format(cell.replace('"', '""'))


def cells_of(found):
    levels = found.schema.columns[0].levels
    return [levels[k] for k in found.features[:, : len(levels)].argmax(axis=1)]


@pytest.fixture(params=[False, True], ids=["whole", "in batches"])
def any_batches(request, monkeypatch):
    if request.param:
        for name in "WHOLE_BYTES", "BATCH_BYTES", "WIDE_BATCH_BYTES", "SAMPLE_BYTES":
            monkeypatch.setattr(delimited, name, 211)


@pytest.mark.usefixtures("any_batches")
@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize(("spell", "quoting"), [(as_spark, "backslash"), (as_standard, "double")])
def test_both_ways_to_escape_a_quote(write, separator, spell, quoting):
    cells = np.random.default_rng(0).choice(CELLS, 300).tolist()
    rows = [["x", "t", "y"], *([str(k), spell(cell), "0.5"] for k, cell in enumerate(cells))]
    path = write("".join(separator.join(row) + "\n" for row in rows))
    for given in None, quoting:
        found = load(path, quoting=given, keep=["t"])
        assert cells_of(found) == cells
        assert not found.summary.warnings


def test_a_backslash_before_a_closing_quote_is_standard(write):
    found = load(write('t,y\n"C:\\",1\n"D:\\",2\nE:\\x,3\n'))
    assert cells_of(found) == ["C:\\", "D:\\", "E:\\x"]


@pytest.mark.usefixtures("any_batches")
@pytest.mark.parametrize("closing", ['12"', '12" disk'])
def test_a_stray_quote_that_swallows_rows(write, closing):
    cells = [*"ab" * 30, '"big', *"abc" * 3, closing, *"ab" * 5]
    path = write("x\tt\ty\n" + "".join(f"{k}\t{cell}\t0.5\n" for k, cell in enumerate(cells)))
    [warning] = load(path).summary.warnings
    assert "line 62: a quote makes one cell of 11 lines" in warning
    assert "--quoting none" in warning
    assert not load(path, quoting="double").summary.warnings
    assert cells_of(load(path, quoting="none", keep=["t"])) == cells


def test_a_lone_quote_names_the_option(write):
    path = write('t\ty\na\t1\n"b\t2\na\t3\n')
    assert "--quoting none" in refusal(path)
    assert cells_of(load(path, quoting="none")) == ["a", '"b', "a"]


@pytest.mark.parametrize("row", [0, 150])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_cell_of_megabytes(write, row, quote):
    limit = csv.field_size_limit()
    cells = ["a", "b"] * 100
    cells[row] = "z" * 5_000_000
    found = load(write("t,y\n" + "".join(f"{quote}{cell}{quote},0.5\n" for cell in cells)))
    assert cells_of(found) == cells
    assert csv.field_size_limit() == limit
