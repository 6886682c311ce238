"""A run's configuration: flat keys from a TOML file and from flags, checked and grouped.

Each option is a field of one struct of `GROUPS`, and is parsed once, into that struct. A `Config`
from `load_config` or `from_values` holds no options that contradict each other. No numerical
library is loaded here, so that `--help` and a usage error are quick.
"""

import codecs
import os
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from msgspec import Meta, Struct, structs

from degas_zmq.data.options import MANY_PARTS, ReadOptions
from degas_zmq.engine.settings import Settings, validate
from degas_zmq.errors import InputError
from degas_zmq.option_types import Syntax
from degas_zmq.runs.formats import check_format
from degas_zmq.runs.options import (
    PAPER_METHODS,
    PENALTY_HINT,
    PENALTY_NAMES,
    ModelOptions,
    RunOptions,
    flag_of,
)

FORMAT = 1
GROUPS: tuple[type[Struct], ...] = (ReadOptions, ModelOptions, Settings, RunOptions)
TABLES = ("grid", "slurm")  # read by `experiment` and `submit`
ACTIONS = ("out", "resume", "overwrite", "json")  # of one command, so not stored with the run
# A resumed run takes everything else from its stored configuration, unless told otherwise.
NOT_RESUMED = (
    *("workers", "min_workers", "transport", "bind", "advertise"),
    *("max_seconds", "max_updates", "straggler", "task_seconds", "trust_operator"),
)
ALTERNATIVES = ({"l1", "l1_frac", "path"}, {"resume", "overwrite"})  # ways to say one thing
QUOTED_CHARACTERS = 60  # of a faulty line, so that its message stays short


class Option(NamedTuple):
    """A field of an options struct."""

    name: str
    type: Any  # without its constraints and its `| None`. Of a union, the first member
    syntax: Syntax
    default: Any
    metavar: str
    help: str

    @classmethod
    def of(cls, field: structs.FieldInfo) -> "Option":
        plain, marks = field.type, list[Any]()
        while get_origin(plain) not in (None, Literal, list, tuple, dict):
            if get_origin(plain) is Annotated:
                marks += plain.__metadata__
            plain = get_args(plain)[0]
        meta = next(mark for mark in marks if isinstance(mark, Meta) and mark.description)
        syntax = next((mark for mark in marks if isinstance(mark, Syntax)), Syntax())
        return cls(
            field.name, plain, syntax, field.default, meta.title or "", str(meta.description)
        )


@cache
def options_of(group: type[Struct]) -> list[Option]:
    return [Option.of(field) for field in structs.fields(group)]


def all_options() -> Iterator[Option]:
    for group in GROUPS:
        yield from options_of(group)


class Config(Struct, frozen=True):
    read: ReadOptions
    model: ModelOptions
    settings: Settings
    run: RunOptions

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> "Config":
        problem = values.get("problem")
        if re.match("(?i)ridge|elastic|enet", str(problem)):
            raise InputError(f"problem is {problem!r}; choose lasso or logistic; {PENALTY_HINT}")
        groups: list[Any] = [
            validate(group, {k: v for k, v in values.items() if k in group.__struct_fields__})
            for group in GROUPS
        ]
        config = cls(*groups)
        for conflict in config._conflicts():
            raise InputError(conflict)
        return config

    def values(self) -> dict[str, Any]:
        """By name, every option that has a value."""
        groups = (self.read, self.model, self.settings, self.run)
        return {k: v for group in groups for k, v in structs.asdict(group).items() if v is not None}

    def to_toml(self) -> str:
        import tomli_w

        values = self.values()
        stored = {
            option.name: option.syntax.to_file(values[option.name])
            for option in all_options()
            if option.name in values and option.name not in ACTIONS
        }
        return tomli_w.dumps({"format": FORMAT, **stored})

    def _conflicts(self) -> Iterator[str]:
        """A message for each contradiction among the options."""
        settings, run = self.settings, self.run
        if run.resume and run.out is None:
            yield "--resume needs the run's folder; give --out RUN"
        if (self.read.data is None) == (self.model.operator is None):
            yield "give --data FILE, or --operator MODULE:FACTORY, but not both"
        yield from self.model.conflicts()
        yield from settings.conflicts()
        yield from self._updates_conflicts()
        if run.resume and run.overwrite:
            yield "--resume and --overwrite exclude each other; give one"
        if run.advertise and not run.bind:
            yield "--advertise needs a TCP endpoint; give --bind '*' as well"
        if settings.transport == "mpi" and run.bind:
            yield "MPI has no endpoint; leave out --bind"
        if settings.algorithm == "arock" and settings.max_delay is None:
            yield (
                "arock takes its step from a bound on the delays; give --max-delay, such as the "
                "max_delay that a degas run reports"
            )
        for option in options_of(ModelOptions) if self.model.operator else []:
            is_given = getattr(self.model, option.name) != option.default
            if is_given and option.name not in ("operator", "params"):
                yield f"{flag_of(option.name)} is for regressions; leave it out, or --operator"

    def _updates_conflicts(self) -> Iterator[str]:
        """The methods that fit in stages order their own updates, and count on the rules' form."""
        settings = self.settings
        given = {
            "--sampling": settings.sampling != "uniform",
            "--window": settings.window is not None,
            "a rule of your own": settings.has_users_rule,
        }
        if not self.model.operator and self.model.method not in PAPER_METHODS:
            for name in filter(given.get, given):
                yield (
                    f"{name} is for operators and the paper's methods; give --method bcd or "
                    "--method admm, or leave it out"
                )


def load_config(path: Path | None, flags: Mapping[str, Any]) -> Config:
    """Flags win over the file. `--resume` with no data or operator takes the stored options."""
    if path is not None and os.path.isdir(path):  # noqa: PTH112 (pathlib raises on a long name)
        remedy = "--resume --out" if flags.get("resume") else "a TOML file, or --out"
        raise InputError(f"{path} is a folder, not a configuration; give {remedy} {path}")
    values, tables = ({}, {}) if path is None else read_toml(path)
    if "grid" in tables:
        raise InputError(f"{path} holds a grid of runs; run it with `degas-zmq experiment`")
    values = merged(values, flags)
    if values.get("resume") and values.get("out") and not values.keys() & {"data", "operator"}:
        stored = Path(values["out"], "config.toml")
        if not stored.exists():
            raise InputError(f"{values['out']} holds no run to resume; check --out")
        earlier = {k: v for k, v in read_toml(stored).values.items() if k not in NOT_RESUMED}
        values = merged(earlier, values)
    return Config.from_values(values)


def from_keywords(keywords: Mapping[str, Any]) -> Config:
    """Read a Python caller's options as the keys of a file are read. None means not given."""
    known = {option.name: option for option in all_options()}
    values = {}
    for name, value in keywords.items():
        if f"no_{name}" in known and isinstance(value, bool):
            name, value = f"no_{name}", not value
        if name not in known:
            raise InputError(f"unknown option {name!r}; {_suggestion(name, known)}")
        if value is not None:
            values[name] = known[name].syntax.from_python(value)
    return Config.from_values(values)


def merged(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`overrides` win, also over a key that says the same thing in another way.

    Parameters are overridden one by one.
    """
    result = dict(values)
    chosen = {k for k, v in overrides.items() if v is not False}  # --no-resume displaces nothing
    for alternatives in ALTERNATIVES:
        if alternatives & chosen:
            result = {k: v for k, v in result.items() if k not in alternatives}
    if overrides.keys() & {"l1", "l1_frac"}:
        result.pop("path_ratio", None)
    if isinstance(result.get("params"), dict) and "params" in overrides:
        overrides = {**overrides, "params": {**result["params"], **overrides["params"]}}
    return {**result, **overrides}


def with_absolute_paths(flags: Mapping[str, Any]) -> dict[str, Any]:
    """`flags` as a stored configuration gives them back, which holds in any working folder."""
    syntaxes = {option.name: option.syntax for option in all_options()}
    return {name: syntaxes[name].absolute(value, Path()) for name, value in flags.items()}


class ConfigFile(NamedTuple):
    values: dict[str, Any]  # the options, by name, with absolute paths
    tables: dict[str, dict[str, Any]]  # those of TABLES that it has, as they are written


def read_toml(path: Path) -> ConfigFile:
    """A key may be spelled `a-b` or `a_b`. The values are not checked yet."""
    written = _parse(path)
    check_format(written.pop("format", FORMAT), FORMAT, path)
    tables = {name: written.pop(name) for name in TABLES if isinstance(written.get(name), dict)}
    known = {option.name: option for option in all_options()}
    values: dict[str, Any] = {}
    for key, value in written.items():
        name = key.replace("-", "_")
        if f"no_{name}" in known and isinstance(value, bool):
            name, value = f"no_{name}", not value
        if name not in known:
            raise InputError(f"{path}: unknown key {key!r}; {_suggestion(name, known)}")
        if name in values:
            raise InputError(f"{path} sets {name} twice, in two spellings; remove {key!r}")
        values[name] = known[name].syntax.from_file(value, path)
    return ConfigFile(values, tables)


def _parse(path: Path) -> dict[str, Any]:
    import tomllib

    may_be_data = path.suffix != ".toml"  # such as the second file of a glob without quotes
    if_data = f"data goes after --data, and {MANY_PARTS}"
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        text = re.sub("\r\n?", "\n", text)
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except UnicodeDecodeError as error:
        line = 1 + content.count(b"\n", 0, error.start)
        remedy = "give a TOML file, saved as UTF-8" + (f"; {if_data}" if may_be_data else "")
        raise InputError(f"{path}, line {line}: not UTF-8 text; {remedy}") from None
    except tomllib.TOMLDecodeError as error:
        shown = ""
        if place := re.search(r"at line (\d+)", str(error)):
            faulty = text.split("\n")[int(place[1]) - 1]
            shown = f" in {faulty[:QUOTED_CHARACTERS]!r}"
        remedy = if_data if may_be_data else "write key = value"
        raise InputError(f"{path} is not valid TOML: {error}{shown}; {remedy}") from None


def _suggestion(name: str, known: Mapping[str, Option]) -> str:
    from difflib import get_close_matches

    close = ["l1"] if name in PENALTY_NAMES else get_close_matches(name, known, n=1)
    return f"did you mean {close[0]!r}?" if close else "the keys are the flags of `solve --help`"
