"""A run's configuration: flat keys from a TOML file and from flags, checked and grouped."""

import os
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_args

from msgspec import Meta, Struct, structs

from degas_zmq.data.options import MANY_PARTS, ReadOptions
from degas_zmq.engine.settings import Settings, validate
from degas_zmq.errors import InputError
from degas_zmq.runs.formats import check_format
from degas_zmq.runs.options import PENALTY_HINT, PENALTY_NAMES, ModelOptions, RunOptions

FORMAT = 1
GROUPS: tuple[type[Struct], ...] = (ReadOptions, ModelOptions, Settings, RunOptions)
TABLES = ("grid", "slurm")  # read by `experiment` and `submit`
ACTIONS = ("out", "resume", "overwrite", "json")  # of one command, so not stored with the run
# A resumed run takes everything else from its stored configuration, unless told otherwise.
_AS_DATA = f"data goes after --data, and {MANY_PARTS}"
NOT_RESUMED = (
    *("workers", "min_workers", "transport", "bind", "advertise"),
    *("max_seconds", "max_updates", "straggler", "task_seconds"),
)


class Option(NamedTuple):
    name: str
    annotation: Any
    default: Any
    metavar: str  # FILE and RUN mark paths
    help: str


@cache
def options_of(group: type[Struct]) -> list[Option]:
    def option(field: structs.FieldInfo) -> Option:
        meta = next(m for m in get_args(field.type) if isinstance(m, Meta) and m.description)
        return Option(
            field.name, field.type, field.default, meta.title or "", str(meta.description)
        )

    return [option(field) for field in structs.fields(group)]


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
        if re.match("(?i)ridge|elastic|enet", str(problem := values.get("problem"))):
            raise InputError(f"problem is {problem!r}; choose lasso or logistic; {PENALTY_HINT}")
        groups: list[Any] = [
            validate(group, {k: v for k, v in values.items() if k in group.__struct_fields__})
            for group in GROUPS
        ]
        config = cls(*groups)
        config._check()
        return config

    def values(self) -> dict[str, Any]:
        groups = (self.read, self.model, self.settings, self.run)
        return {k: v for group in groups for k, v in structs.asdict(group).items() if v is not None}

    def to_toml(self) -> str:
        import tomli_w

        values = {k: v for k, v in self.values().items() if k not in ACTIONS}
        for option in all_options():
            if option.name in values:
                values[option.name] = _for_file(option, values[option.name])
        if self.run.scratch is not None:
            values["scratch"] = anchored(self.run.scratch, Path())
        return tomli_w.dumps({"format": FORMAT, **values})

    def _check(self) -> None:
        model, settings, run = self.model, self.settings, self.run
        conflicts = {
            "--resume needs the run's folder; give --out RUN": run.resume and run.out is None,
            "give --data FILE, or --operator MODULE:FACTORY, but not both": (
                (self.read.data is None) == (model.operator is None)
            ),
            "an operator brings its own blocks and method; leave out --blocks and --method": (
                model.operator and (model.blocks or model.method != "auto")
            ),
            "--l1 and --l1-frac both set the L1 penalty; give one": (
                model.l1 is not None and model.l1_frac is not None
            ),
            "--path chooses its own L1 penalties; leave out --l1 and --l1-frac": (
                model.path and (model.l1 is not None or model.l1_frac is not None)
            ),
            "--path-ratio needs a path; give --path N": model.path_ratio and not model.on_path,
            "--cv-rule needs folds; give --cv K": model.cv_rule and not model.cv,
            "a path starts from w = 0; leave out --warm-start": model.warm_start and model.on_path,
            "--resume and --overwrite exclude each other; give one": run.resume and run.overwrite,
            "--advertise needs a TCP endpoint; give --bind '*' as well": (
                run.advertise and not run.bind
            ),
            "MPI has no endpoint; leave out --bind": settings.transport == "mpi" and run.bind,
            "arock takes its step from a bound on the delays; give --max-delay, such as the "
            "max_delay that a degas run reports": (
                settings.algorithm == "arock" and settings.max_delay is None
            ),
        }
        for option in options_of(ModelOptions) if model.operator else []:
            if option.name not in ("operator", "blocks", "method"):
                flag = option.name.replace("_", "-")
                message = f"--{flag} is for regressions; leave it out, or --operator"
                conflicts[message] = getattr(model, option.name) != option.default
        for message, holds in conflicts.items():
            if holds:
                raise InputError(message)


def load_config(path: Path | None, flags: Mapping[str, Any]) -> Config:
    """Flags win over the file. `--resume` with no problem named takes the stored one."""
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
        earlier = {k: v for k, v in read_toml(stored)[0].items() if k not in NOT_RESUMED}
        values = merged(earlier, values)
    return Config.from_values(values)


def merged(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`overrides` win, also over a key that says the same thing in another way."""
    result = dict(values)
    chosen = {k for k, v in overrides.items() if v is not False}  # --no-resume displaces nothing
    for rivals in ({"l1", "l1_frac", "path"}, {"resume", "overwrite"}):
        if rivals & chosen:
            result = {k: v for k, v in result.items() if k not in rivals}
    if overrides.keys() & {"l1", "l1_frac"}:
        result.pop("path_ratio", None)
    return {**result, **overrides}


def anchored(scratch: str, folder: Path) -> str:
    """A relative scratch folder is taken from `folder`. Each node expands `~` and `$NAME`."""
    if not scratch or scratch.startswith(("$", "~")):
        return scratch
    return os.path.normpath(folder.absolute() / scratch)


def read_toml(path: Path) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """A file's options, with paths resolved against it, and its TABLES. `a-b` is `a_b`."""
    raw = _parse(path)
    check_format(raw.pop("format", FORMAT), FORMAT, path)
    tables = {name: raw.pop(name) for name in TABLES if isinstance(raw.get(name), dict)}
    known = {option.name: option for option in all_options()}
    values: dict[str, Any] = {}
    for key, value in raw.items():
        name = key.replace("-", "_")
        if name == "intercept" and isinstance(value, bool):
            name, value = "no_intercept", not value
        if name not in known:
            raise InputError(f"{path}: unknown key {key!r}; {_suggestion(name, known)}")
        if name in values:
            raise InputError(f"{path} sets {name} twice, in two spellings; remove {key!r}")
        values[name] = _from_file(known[name], value, path)
    return values, tables


def _parse(path: Path) -> dict[str, Any]:
    import codecs
    import tomllib

    may_be_data = path.suffix != ".toml"  # such as the second file of a glob without quotes
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = re.sub("\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig"))
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except UnicodeDecodeError as error:
        line = 1 + content.count(b"\n", 0, error.start)
        remedy = "give a TOML file, saved as UTF-8" + (f"; {_AS_DATA}" if may_be_data else "")
        raise InputError(f"{path}, line {line}: not UTF-8 text; {remedy}") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        shown = f" in {text.split(chr(10))[int(place[1]) - 1][:60]!r}" if place else ""
        remedy = _AS_DATA if may_be_data else "write key = value"
        raise InputError(f"{path} is not valid TOML: {error}{shown}; {remedy}") from None


def _suggestion(name: str, known: Mapping[str, Option]) -> str:
    from difflib import get_close_matches

    close = ["l1"] if name in PENALTY_NAMES else get_close_matches(name, known, n=1)
    return f"did you mean {close[0]!r}?" if close else "the keys are the flags of `solve --help`"


def _for_file(option: Option, value: Any) -> Any:
    """Paths as absolute ones, which `_from_file` reads back unchanged."""
    if option.name == "data" and isinstance(value, list):
        return [_for_file(option, item) for item in value]
    if not _is_path(option, value, Path()):
        return value
    return str(Path(value).expanduser().absolute()).replace("$", "$$")


def _from_file(option: Option, value: Any, path: Path) -> Any:
    if option.name == "data" and isinstance(value, list):
        return [_from_file(option, item, path) for item in value]
    if "=X" in option.metavar and isinstance(value, dict):  # a table of names and numbers
        value = [f"{name}={number}" for name, number in value.items()]
    if option.name == "header" and isinstance(value, bool):
        return "yes" if value else "no"
    if option.name == "penalty_factors" and isinstance(value, list):
        return ",".join(map(str, value))
    if "list[str]" in str(option.annotation) and option.name != "data":
        items = value if isinstance(value, list) else str(value).split(",")
        return [str(item).strip() for item in items]
    if option.name == "scratch" and isinstance(value, str):
        return anchored(value, path.parent)
    if option.name in ("target", "weights") and type(value) is int:
        return str(value)
    if isinstance(value, str) and ("FILE" in option.metavar or option.metavar == "RUN"):
        value = value if "|" in option.metavar and "/" not in value else _expand(value, path)
        if _is_path(option, value, path.parent):
            return os.path.normpath(path.parent.absolute() / Path(value).expanduser())
    return value


def _is_path(option: Option, value: Any, folder: Path) -> bool:
    if not isinstance(value, str) or value.startswith("builtin:"):
        return False
    if "|" in option.metavar and "FILE" in option.metavar:  # such as a column, or else a file
        return os.path.isfile(folder / Path(value).expanduser())  # noqa: PTH113
    return option.metavar in ("FILE", "RUN")


def _expand(text: str, path: Path) -> str:
    """`$NAME` and `${NAME}` from the environment; `$$` is a dollar sign."""

    def value(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name is None:
            return "$"
        if name not in os.environ:
            raise InputError(
                f"{path} needs the environment variable {name}, for {text}; set it"
                + (" to your data folder, as in docs/clusters.md" if name == "DEGAS_DATA" else "")
            )
        return os.environ[name]

    return re.sub(r"\$(?:\$|(\w+)|\{(\w+)\})", value, text)
