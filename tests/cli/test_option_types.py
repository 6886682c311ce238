"""An option is parsed as its type says, whatever its name and its help."""

from pathlib import Path
from typing import Annotated

import click
import pytest
from msgspec import Struct

from degas_zmq import InputError
from degas_zmq import option_types as types
from degas_zmq.cli.flags import flags
from degas_zmq.engine.settings import doc
from degas_zmq.runs.config import load_config, options_of, with_absolute_paths


class Misleading(Struct):
    data: Annotated[str | None, doc("NAME=X,...|FILE", "Plain text.")] = None
    place: Annotated[types.PathName | None, doc("N", "A path.")] = None
    numbers: Annotated[types.NamedNumbers | None, doc("N", "Names and numbers.")] = None


def test_the_name_and_the_help_decide_nothing(tmp_path):
    text, place, numbers = options = options_of(Misleading)
    command = click.Command("any", params=flags(options))
    typed = "--data a,b --data c,d --numbers a=1,b=2 --numbers c=3"
    values = command.make_context("any", typed.split()).params
    assert (values["data"], values["numbers"]) == ("c,d", ["a=1", "b=2", "c=3"])
    file = tmp_path / "run.toml"
    file.touch()
    assert text.syntax.from_file("run.toml", file) == "run.toml"
    assert place.syntax.from_file("run.toml", file) == str(file)
    assert numbers.syntax.from_file({"a": 1}, file) == ["a=1"]


@pytest.mark.parametrize(
    ("name", "written", "value"),
    [
        ("target", "-1", "-1"),
        ("weights", "2", "2"),
        ("weights", '"US$_paid"', "US$_paid"),
        ("weights", '"w.txt"', "{folder}/w.txt"),
        ("offset", '"$HERE/w.txt"', "{folder}/w.txt"),
        ("labels", '"a$$b"', "{folder}/a$b"),
        ("feature_groups", '"columns"', "columns"),
        ("penalty_factors", '"w.txt"', "{folder}/w.txt"),
        ("penalty_factors", '["a=1", "b=2"]', "a=1,b=2"),
        ("scratch", '"disk"', "{folder}/disk"),
        ("scratch", '"$ON_EACH_NODE/x"', "$ON_EACH_NODE/x"),
        ("header", "false", "no"),
        ("lower", "0", ["0"]),
        ("upper", '{"a,b" = 1}', ["a,b=1"]),
        ("drop", '"a, b"', ["a", "b"]),
        ("keep", '["a,b", 3]', ["a,b", "3"]),
    ],
)
def test_a_value_in_a_file_survives_being_stored_elsewhere(
    tmp_path, monkeypatch, name, written, value
):
    monkeypatch.setenv("HERE", str(tmp_path))
    (tmp_path / "w.txt").touch()
    (tmp_path / "run.toml").write_text(f'data = ["a", "b"]\n{name} = {written}')
    config = load_config(tmp_path / "run.toml", {})
    expected = value.format(folder=tmp_path) if isinstance(value, str) else value
    assert config.values()[name] == expected
    assert config.read.data == [str(tmp_path / "a"), str(tmp_path / "b")]
    stored = tmp_path / "elsewhere" / "config.toml"
    stored.parent.mkdir()
    stored.write_text(config.to_toml())
    assert load_config(stored, {}) == config


def test_flags_compare_with_their_stored_form(tmp_path, monkeypatch):
    """An experiment reuses a run only if they do."""
    monkeypatch.chdir(tmp_path)
    Path("w.txt").touch()
    typed = {"data": "parts/*.csv", "weights": "w.txt", "offset": "age", "scratch": "disk"}
    Path("stored.toml").write_text(load_config(None, typed).to_toml())
    assert load_config(Path("stored.toml"), {}) == load_config(None, with_absolute_paths(typed))


@pytest.mark.parametrize("line", ["labels = 1", "scratch = []", "target = true", "header = 1"])
def test_a_value_of_another_type_is_refused_by_name(tmp_path, line):
    (tmp_path / "run.toml").write_text(f'data = "a"\n{line}')
    with pytest.raises(InputError, match=f"^{line.split()[0]} is "):
        load_config(tmp_path / "run.toml", {})
