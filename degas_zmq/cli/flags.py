"""Flags generated from the option structs, so that each is declared once."""

from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource

from degas_zmq.runs.config import Option

_TYPES = {int: click.INT, float: click.FLOAT, str: click.STRING}


class _CommaSeparated(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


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
        return click.Option(names, is_flag=True, help=option.help)
    text = option.help if option.default is None else f"{option.help} Default: {option.default}."
    if get_origin(kind) is Literal:
        return click.Option(names, type=click.Choice(get_args(kind)), help=text)
    convert = _CommaSeparated() if get_origin(kind) is list else _TYPES[kind]
    return click.Option(names, type=convert, metavar=option.metavar, help=text)


def kind_of(annotation: Any) -> Any:
    """The type inside `Annotated` and `| None`."""
    if get_origin(annotation) in (None, Literal, list):
        return annotation
    return kind_of(get_args(annotation)[0])
