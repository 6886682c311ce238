"""Rewords a message for a Python caller, who gives keywords where the command takes flags."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import get_args

from degas_zmq.errors import InputError
from degas_zmq.runs.config import all_options

_FLAG = re.compile(r"(?<![\w'-])--([a-z][a-z0-9-]*)( [\w.]*\w)?")


def in_keywords(text: str) -> str:
    """Turn `--missing fill` into `missing='fill'`, and `--drop` into `drop=`."""
    kinds = {option.name: option.type for option in all_options()} | {"per_unit": bool}

    def keyword(found: re.Match[str]) -> str:
        name, following = found[1].replace("-", "_"), found[2] or ""
        word = following.strip()
        if name not in kinds:
            return found[0]
        if kinds[name] is bool:
            return f"{name}=True{following}"
        if word in get_args(kinds[name]):
            return f"{name}={word!r}"
        if word[:1].isdigit():
            return f"{name}={word}"
        return f"{name}{following}" if found.start() == 0 else f"{name}={following}"

    return _FLAG.sub(keyword, text)


@contextmanager
def reworded(reword: Callable[[str], str] = in_keywords) -> Iterator[None]:
    """Reword any refusal of the input."""
    try:
        yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise
