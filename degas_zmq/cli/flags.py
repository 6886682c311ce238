"""Flags generated from the option structs, so that each is declared once."""

from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource

from degas_zmq.data.options import MANY_PARTS
from degas_zmq.runs.config import Option

_TYPES = {int: click.INT, float: click.FLOAT, str: click.STRING}


def _items(context: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[str]:
    return [item.strip() for value in values for item in value.split(",")]


def _joined(context: click.Context, param: click.Parameter, values: tuple[str, ...]) -> str:
    return ",".join(values)


def _last_source(
    context: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> str | None:
    """The last wins, as with every flag; but a repeated --data is likely meant as a list."""
    if len(set(values)) > 1:
        click.echo(f"warning: only the last --data, {values[-1]}, is read; {MANY_PARTS}", err=True)
    return values[-1] if values else None


def opposite(name: str) -> str:
    """The flag that turns the boolean option `name` off."""
    flag = name.replace("_", "-")
    return f"--{flag.removeprefix('no-')}" if flag.startswith("no-") else f"--no-{flag}"


def flags(options: Iterable[Option]) -> list[click.Parameter]:
    return [_flag(option) for option in options]


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's `values` that the user typed."""
    context = click.get_current_context()
    typed = ParameterSource.COMMANDLINE
    return {k: v for k, v in values.items() if context.get_parameter_source(k) is typed}


def _flag(option: Option) -> click.Option:
    names, kind = [f"--{option.name.replace('_', '-')}"], kind_of(option.annotation)
    if kind is bool:
        return click.Option([f"{names[0]}/{opposite(option.name)}"], help=option.help)
    text = option.help if option.default is None else f"{option.help} Default: {option.default}."
    if option.name == "data":
        return click.Option(
            names, multiple=True, callback=_last_source, metavar=option.metavar, help=text
        )
    if get_origin(kind) is Literal:
        return click.Option(names, type=click.Choice(get_args(kind)), help=text)
    if get_origin(kind) is list or ",..." in option.metavar:
        gather = _items if get_origin(kind) is list else _joined
        text += " Repeatable."
        return click.Option(
            names, multiple=True, callback=gather, metavar=option.metavar, help=text
        )
    return click.Option(names, type=_TYPES[kind], metavar=option.metavar, help=text)


def kind_of(annotation: Any) -> Any:
    """The type inside `Annotated` and `| None`."""
    if get_origin(annotation) in (None, Literal, list):
        return annotation
    return kind_of(get_args(annotation)[0])
