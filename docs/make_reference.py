"""Write the three reference pages from the code: `python docs/make_reference.py`."""

import inspect
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

import degas_zmq
from degas_zmq import operators
from degas_zmq.cli import group
from degas_zmq.estimators.docstrings import Entry, entries, summary
from degas_zmq.runs.config import ACTIONS, GROUPS, NOT_RESUMED, Option, all_options, options_of

GENERATED = "<!-- Written by `python docs/make_reference.py`; edit the code, and run that. -->"
HEADINGS = ("Data", "Model", "Solver", "Run folder and network")
ESTIMATORS = [name for name in degas_zmq.__all__ if hasattr(getattr(degas_zmq, name), "fit")]
TYPES = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "list of strings",
    dict: "table",
}

CONFIGURATION = """\
Every option of `solve` and `master` is a flag and a key of the TOML file: `--max-seconds 60` is
`max_seconds = 60`, or `max-seconds = 60`. A flag wins over the file. Paths in the file are relative
to it, and may hold `$NAME` from the environment (`$$` is a dollar sign). Options of the form
`NAME=X` may be tables there, as in `class_weight = {{yes = 2}}`. The file is UTF-8, or UTF-16 with
a byte-order mark.

A boolean has an opposite flag, which turns off what the file turns on: `--no-standardize`, or
`--intercept` for `no_intercept`. The file may also say `intercept = false` and `header = true`.
A repeated list flag adds up, so `--drop a --drop b` is `--drop a,b`; it replaces the file's list.

`--resume --out RUN` takes the options from `RUN/config.toml`, except for those of one start:
{}."""


def pages() -> dict[str, str]:
    parts = {"commands": commands(), "config": configuration(), "python": python_names()}
    return {f"reference-{name}.md": "\n\n".join(page) + "\n" for name, page in parts.items()}


def commands() -> Iterator[str]:
    yield from ("# Commands", GENERATED, inspect.cleandoc(group.help or ""))
    root = click.Context(group, info_name="degas-zmq")
    keys = {option.name for option in all_options()}
    for name in group.list_commands(root):
        command = group.get_command(root, name)
        assert command is not None
        context = click.Context(command, root, name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield from (f"## {name}", f"```text\n{usage}\n```", inspect.cleandoc(command.help or ""))
        options = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
        if keys <= {option.name for option in options}:
            yield "It takes every option of the [configuration](reference-config.md)."
            options = [option for option in options if option.name not in keys]
        elif (shared := keys - set(ACTIONS)) <= {option.name for option in options}:
            yield (
                "It takes the options below, and those of the\n"
                "[configuration](reference-config.md) except `resume` and `json`."
            )
            options = [option for option in options if option.name not in shared]
        if options:
            yield table(["option", "meaning"], (flag_row(option, context) for option in options))


def flag_row(option: click.Option, context: click.Context) -> list[str]:
    value = "" if option.is_flag else f" {option.make_metavar(context)}"
    text, default = option.help or "", option.default
    if option.required:
        text += " Required."
    elif type(default) in (int, float, str) and "default" not in text.lower():
        text += f" Default: {default}."
    return [f"`{', '.join(option.opts + option.secondary_opts)}{value}`", text]


def configuration() -> Iterator[str]:
    yield from ("# Configuration", GENERATED)
    yield CONFIGURATION.format(", ".join(f"`{name}`" for name in NOT_RESUMED))
    for heading, options in zip(HEADINGS, GROUPS, strict=True):
        yield f"## {heading}"
        yield table(["key", "type", "default", "meaning"], map(key_row, options_of(options)))


def key_row(option: Option) -> list[str]:
    kind = option.type
    if get_origin(kind) is Literal:
        form = ", ".join(f"`{choice}`" for choice in get_args(kind))
    else:
        form = TYPES[get_origin(kind) or kind] + f" `{option.metavar}`" * bool(option.metavar)
    default = "" if option.default is None else f"`{str(option.default).lower()}`"
    return [f"`{option.name}`", form, default, option.help]


def python_names() -> Iterator[str]:
    yield from ("# Python names", GENERATED)
    yield (
        "All that `import degas_zmq as dz` exports. `help()` on an estimator explains its own\n"
        "[parameters](#parameters-of-the-estimators) and\n"
        "[attributes](#attributes-of-the-estimators), which are listed here once for them all."
    )
    for name in degas_zmq.__all__:
        thing = getattr(degas_zmq, name)
        yield f"## dz.{name}"
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            call = "await " * inspect.iscoroutinefunction(thing) + f"dz.{name}{signature(thing)}"
            yield f"```text\n{wrapped(call)}\n```"
        yield summary(thing.__doc__) if name in ESTIMATORS else inspect.cleandoc(thing.__doc__)
        if inspect.isclass(thing) and (rows := list(methods(thing))):
            yield table(["method", "meaning"], rows)
    for section in "Parameters", "Attributes":
        yield f"## {section} of the estimators"
        yield table(["name", "of", "type", "meaning"], estimator_rows(section))
    yield from ("## dz.operators", "Each is also importable from `degas_zmq.operators`.")
    yield table(["class", "meaning"], map(operator_row, sorted(operators.__all__)))


def estimator_rows(section: str) -> Iterator[list[str]]:
    """A row for each distinct entry. The signatures above have the defaults."""
    owners: dict[tuple[str, Entry], list[str]] = {}
    for estimator in ESTIMATORS:
        for name, entry in entries(getattr(degas_zmq, estimator).__doc__, section).items():
            plain = Entry(entry.form.partition(", default=")[0], entry.meaning)
            owners.setdefault((name, plain), []).append(estimator)
    for (name, entry), some in sorted(owners.items(), key=lambda item: item[0][0].lower()):
        yield [f"`{name}`", "all" if some == ESTIMATORS else ", ".join(some), *entry]


def operator_row(name: str) -> list[str]:
    cls = getattr(operators, name)
    call = name if inspect.isabstract(cls) else f"{name}{signature(cls)}"
    return [f"`{call}`", inspect.cleandoc(cls.__doc__).split("\n\n")[0].rstrip(":.") + "."]


def methods(cls: type) -> Iterator[list[str]]:
    """The public ones that this package defines."""
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        own = method.__module__.startswith(degas_zmq.__name__)
        if own and not name.startswith("_") and method.__doc__:
            yield [
                f"`{name}{re.sub(r'self(, )?', '', signature(method))}`",
                summary(method.__doc__),
            ]


def signature(function: Any) -> str:
    """Without annotations, whose spelling depends on the versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def wrapped(call: str) -> str:
    lines = [""]
    for piece in re.split(r"(?<=, )", call):
        if len(lines[-1] + piece) > 96:
            lines.append("    ")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8")
