"""The types of the options whose values are more than a number, a word or a choice.

Each is a plain type annotated with a `Syntax`, which says how a value is written in a flag and in a
TOML file. Parsing depends on that alone, never on an option's name or help.

A syntax only respells: what it does not recognise it passes on, for `validate` to refuse. What
`to_file` gives, `from_file` reads back as the same value from any folder.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from degas_zmq.errors import InputError


class Syntax:
    """A value that is taken as it is written."""

    adds_up = False  # whether a repeated flag adds to the value. If not, the last one wins

    def from_flags(self, texts: Sequence[str]) -> Any:
        """The value of all occurrences of a flag that `adds_up`."""
        return tuple(texts)

    def from_file(self, value: Any, file: Path) -> Any:
        """The value of a key of the TOML `file`."""
        return value

    def from_python(self, value: Any) -> Any:
        """The value of a keyword. A path stays as it was given."""
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    def to_file(self, value: Any) -> Any:
        return value

    def absolute(self, value: Any, folder: Path) -> Any:
        """`value`, with any relative path in it taken from `folder`."""
        return value


class PathSyntax(Syntax):
    """In a file, a path is relative to that file and may hold `$NAME`."""

    def is_path(self, value: Any, folder: Path) -> bool:
        return isinstance(value, str) and not value.startswith(("builtin:", "python:"))

    def from_file(self, value: Any, file: Path) -> Any:
        if not isinstance(value, str):
            return value
        return self.absolute(_with_variables(value, file), file.parent)

    def to_file(self, value: Any) -> Any:
        if not self.is_path(value, Path()):
            return value
        return str(Path(value).expanduser().absolute()).replace("$", "$$")

    def absolute(self, value: Any, folder: Path) -> Any:
        if not self.is_path(value, folder):
            return value
        return os.path.normpath(folder.absolute() / Path(value).expanduser())


class SourcesSyntax(PathSyntax):
    """One path, or in a file also a list of them."""

    def from_file(self, value: Any, file: Path) -> Any:
        if isinstance(value, list):
            return [self.from_file(item, file) for item in value]
        return super().from_file(value, file)

    def to_file(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.to_file(item) for item in value]
        return super().to_file(value)


class WordOrFileSyntax(PathSyntax):
    """A path only if there is such a file."""

    def is_path(self, value: Any, folder: Path) -> bool:
        if not super().is_path(value, folder):
            return False
        return os.path.isfile(folder / Path(value).expanduser())  # noqa: PTH113 (may be too long)

    def from_file(self, value: Any, file: Path) -> Any:
        if isinstance(value, str) and "/" not in value:  # a word may hold a dollar sign
            return self.absolute(value, file.parent)
        return super().from_file(value, file)


class NodeFolderSyntax(Syntax):
    """A folder on every node. Each node expands `~` and `$NAME` for itself."""

    def from_file(self, value: Any, file: Path) -> Any:
        return self.absolute(value, file.parent)

    def to_file(self, value: Any) -> Any:
        return self.absolute(value, Path())

    def absolute(self, value: Any, folder: Path) -> Any:
        if not (isinstance(value, str) and value) or value.startswith(("$", "~")):
            return value
        return os.path.normpath(folder.absolute() / value)


class ColumnSyntax(Syntax):
    """A column's name, or its position, which a file need not put in quotes."""

    def from_file(self, value: Any, file: Path) -> Any:
        return str(value) if type(value) is int else super().from_file(value, file)

    def from_python(self, value: Any) -> Any:
        return str(value) if type(value) is int else super().from_python(value)


class ColumnOrFileSyntax(ColumnSyntax, WordOrFileSyntax):
    pass


class WordsSyntax(Syntax):
    """Separated by commas, or in a file also a list."""

    adds_up = True

    def from_flags(self, texts: Sequence[str]) -> Any:
        return [word.strip() for text in texts for word in text.split(",")]

    def from_file(self, value: Any, file: Path) -> Any:
        words = value if isinstance(value, list) else str(value).split(",")
        return [str(word).strip() for word in words]

    def from_python(self, value: Any) -> Any:
        is_many = isinstance(value, Iterable) and not isinstance(value, str | dict)
        return self.from_file(list(value) if is_many else value, Path())


class NamedNumbersSyntax(WordsSyntax):
    """Words of the form NAME=X, or in a file also a table."""

    def from_file(self, value: Any, file: Path) -> Any:
        return super().from_file(_table_as_words(value), file)


class NamedNumbersOrFileSyntax(WordOrFileSyntax):
    """The same or a file. The words stay joined, since a file's name may hold a comma."""

    adds_up = True

    def from_flags(self, texts: Sequence[str]) -> Any:
        return ",".join(texts)

    def from_file(self, value: Any, file: Path) -> Any:
        value = _table_as_words(value)
        if isinstance(value, list):
            return ",".join(map(str, value))
        return super().from_file(value, file)

    def from_python(self, value: Any) -> Any:
        is_named = isinstance(value, dict | list)
        return self.from_file(value, Path()) if is_named else super().from_python(value)


class YesNoSyntax(Syntax):
    """`yes` or `no`, or in a file also a boolean."""

    def from_file(self, value: Any, file: Path) -> Any:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return value

    def from_python(self, value: Any) -> Any:
        return self.from_file(value, Path())


class LinesSyntax(Syntax):
    """Texts that are never split. In a file, a single one needs no list."""

    adds_up = True

    def from_file(self, value: Any, file: Path) -> Any:
        return [value] if isinstance(value, str) else value


class KeywordsSyntax(Syntax):
    """NAME=VALUE, or in a file a table. A value is read as TOML reads it, or else as text."""

    adds_up = True

    def from_flags(self, texts: Sequence[str]) -> Any:
        keywords = {}
        for text in texts:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"--param is {text!r}; give NAME=VALUE, such as size=100")
            keywords[name.strip()] = _keyword_value(name, value)
        return keywords


PathName = Annotated[str, PathSyntax()]
Sources = Annotated[str | list[str], SourcesSyntax()]
WordOrFile = Annotated[str, WordOrFileSyntax()]
NodeFolder = Annotated[str, NodeFolderSyntax()]
ColumnName = Annotated[str, ColumnSyntax()]
ColumnOrFile = Annotated[str, ColumnOrFileSyntax()]
WordList = Annotated[list[str], WordsSyntax()]
NamedNumbers = Annotated[list[str], NamedNumbersSyntax()]
NamedNumbersOrFile = Annotated[str, NamedNumbersOrFileSyntax()]
YesNo = Annotated[Literal["yes", "no"], YesNoSyntax()]
Lines = Annotated[tuple[str, ...], LinesSyntax()]
Keywords = Annotated[dict[str, Any], KeywordsSyntax()]


def is_plain(value: Any) -> bool:
    """Tell whether `value` is a number, a boolean, a text, or a list of those or of such lists."""
    if isinstance(value, list):
        return all(map(is_plain, value))
    return isinstance(value, int | float | str)


def _keyword_value(name: str, text: str) -> Any:
    import tomllib

    if text in ("True", "False"):
        return text == "True"
    if re.fullmatch(r"[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?", text):  # TOML has no .5 and no 5.
        return float(text)
    try:
        # The brackets keep a number sign in the text from beginning a comment.
        (value,) = tomllib.loads(f"value = [{text}]")["value"]
    except ValueError:
        if text.startswith("["):
            raise InputError(
                f"--param {name} is {text!r}, which is no list; write one as [1, 2] or "
                '["a", "b"], or put a text in quotes'
            ) from None
        return text
    return value if is_plain(value) else text


def _table_as_words(value: Any) -> Any:
    if isinstance(value, dict):
        return [f"{name}={number}" for name, number in value.items()]
    return value


def _with_variables(text: str, file: Path) -> str:
    """`$NAME` and `${NAME}` from the environment; `$$` is a dollar sign."""

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name is None:
            return "$"
        if name in os.environ:
            return os.environ[name]
        remedy = "set it to your data folder" if name == "DEGAS_DATA" else "set it"
        raise InputError(f"{file} needs the environment variable {name}, for {text}; {remedy}")

    return re.sub(r"\$(?:\$|(\w+)|\{(\w+)\})", value, text)
