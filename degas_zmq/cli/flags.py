"""Flags generated from the option structs, so that each option is declared once.

A flag has no default of its own. `given` keeps what the user typed, and the struct fills in the
rest after any file has had its say.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource

from degas_zmq.data.options import MANY_PARTS
from degas_zmq.option_types import SourcesSyntax
from degas_zmq.runs.config import Option
from degas_zmq.runs.options import flag_of


def flags(options: Iterable[Option]) -> list[click.Parameter]:
    return [_flag(option) for option in options]


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's `values` that the user typed."""
    context = click.get_current_context()
    typed = ParameterSource.COMMANDLINE
    return {k: v for k, v in values.items() if context.get_parameter_source(k) is typed}


def _flag(option: Option) -> click.Option:
    flag = flag_of(option.name)
    if option.type is bool:
        return click.Option([f"{flag}/{_opposite(option.name)}"], help=option.help)
    text = option.help
    if option.default not in (None, ()):
        text += f" Default: {option.default}."
    if get_origin(option.type) is Literal:
        return click.Option([flag], type=click.Choice(get_args(option.type)), help=text)
    if option.syntax.adds_up:
        return click.Option(
            [flag, option.name],
            multiple=True,
            callback=lambda context, parameter, texts: option.syntax.from_flags(texts),
            metavar=option.metavar,
            help=f"{text} Repeatable.",
        )
    if isinstance(option.syntax, SourcesSyntax):
        return click.Option(
            [flag],
            multiple=True,
            callback=lambda context, parameter, texts: _last_source(flag, texts),
            metavar=option.metavar,
            help=text,
        )
    return click.Option([flag], type=option.type, metavar=option.metavar, help=text)


def _opposite(name: str) -> str:
    """The flag that turns the boolean option `name` off."""
    return flag_of(name.removeprefix("no_") if name.startswith("no_") else f"no_{name}")


def _last_source(flag: str, texts: Sequence[str]) -> str | None:
    """The last wins, as with every flag; but repeated sources are likely meant as a list."""
    if len(set(texts)) > 1:
        click.echo(f"warning: only the last {flag}, {texts[-1]}, is read; {MANY_PARTS}", err=True)
    return texts[-1] if texts else None
