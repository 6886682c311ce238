"""On every page the blocks parse and the links lead somewhere. The references are current."""

import ast
import inspect
import re
import runpy
import shlex
import subprocess
from itertools import takewhile
from urllib.parse import unquote

import click
import pytest

import degas_zmq as dz
from degas_zmq.cli import group
from degas_zmq.engine.settings import validate
from degas_zmq.errors import InputError
from degas_zmq.experiments.grid import load_grid
from degas_zmq.experiments.slurm.options import SlurmOptions
from degas_zmq.runs.config import read_toml
from tests.docs import manual
from tests.docs.manual import NEEDS_SLURM, PAGES, README, ROOT, Block

SHELL_OPERATORS = ("&", "&&", "|", ">")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def check_arguments(name, *arguments):
    command = group.get_command(click.Context(group), name)
    assert command, name
    command.make_context(name, list(arguments))


def check_command(line):
    words = list(takewhile(lambda w: w not in SHELL_OPERATORS, shlex.split(line, comments=True)))
    for word in words:
        if word.startswith(("configs/", "slurm/", "examples/", "benchmarks/")):
            assert (ROOT / word.partition(":")[0]).exists(), word
    if words[:1] == ["make"]:
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[:1] == ["sbatch"]:  # a template takes CONFIG, OUT and then the master's flags
        script = next(k for k, word in enumerate(words) if word.endswith(".sh"))
        check_arguments("master", *words[script + 3 :])
    elif "degas-zmq" in words[:-1] and words[0] in ("degas-zmq", "mpiexec"):
        check_arguments(*words[words.index("degas-zmq") + 1 :])


def check_calls(source):
    """Each call of `dz.NAME` suits that name's signature."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id="dz"), attr=name)):
                keywords = {keyword.arg: None for keyword in node.keywords if keyword.arg}
                inspect.signature(getattr(dz, name)).bind(*node.args, **keywords)


def check_configuration(text, folder):
    path = folder / "shown.toml"
    path.write_text(text, encoding="utf-8")
    _, tables = read_toml(path)
    validate(SlurmOptions, tables.get("slurm", {}))
    if "grid" in tables:
        load_grid(path, {})


def check_block(block, folder):
    if block.language == "python":
        check_calls(block.text)
    elif block.language == "toml":
        check_configuration(block.text, folder)
    elif block.commands:
        subprocess.run(["bash", "-n", "-c", "\n".join(block.commands)], check=True)
        for line in block.commands:
            check_command(line)


@every_page
def test_the_blocks_parse(page, tmp_path):
    for block in manual.blocks(page):
        assert re.fullmatch(f"|{NEEDS_SLURM}|not run: .+", block.mark)
        check_block(block, tmp_path)


@pytest.mark.parametrize(
    ("language", "text", "error"),
    [
        ("sh", "mpiexec -n 2 degas-zmq solve --absent &", click.NoSuchOption),
        ("sh", "sbatch -N 2 slurm/lasso.sh a.toml out --absent", click.NoSuchOption),
        ("sh", "sbatch slurm/absent.sh", AssertionError),
        ("python", "dz.Lasso(absent=1)", TypeError),
        ("toml", "[slurm]\nabsent = 1", InputError),
    ],
)
def test_a_wrong_block_is_noticed(tmp_path, language, text, error):
    with pytest.raises(error, match="absent"):
        check_block(Block(language, text, ""), tmp_path)


@every_page
def test_the_excerpts_are_current(page):
    for block in manual.blocks(page):
        if named := re.fullmatch("not run: an excerpt of (.+)", block.mark):
            remaining = iter((ROOT / named[1]).read_text("utf-8").splitlines())
            for line in block.text.splitlines():
                assert line.strip() in ("", "...") or line in remaining, line


@every_page
def test_the_links_lead_somewhere(page):
    for link in manual.links(page):
        if "://" not in link:
            name, _, anchor = unquote(link).partition("#")
            target = page.parent / name if name else page
            assert target.exists(), link
            assert not anchor or anchor in manual.anchors(target), link


def test_the_readme_links_to_every_page():
    assert set(PAGES) - {ROOT / link for link in manual.links(README)} == {README}


def test_the_references_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]().items():
        stored = (ROOT / "docs" / name).read_text("utf-8")
        assert stored == text, f"{name} is out of date; run python docs/make_reference.py"
