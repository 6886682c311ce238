"""A configuration's [grid] table as a list of runs.

Each key of the table is an option with the values to try, and the runs are their product. Each of
its `cases` is such a table again, laid over the first; the grid is then the union of the cases.
"""

import json
from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from pathlib import Path
from typing import Any
from urllib.parse import quote

import xxhash
from msgspec import Struct

from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.runs.config import ACTIONS, Config, merged, read_toml, with_absolute_paths

PROTOCOLS = ("theoretical", "tuned")
USUAL_AXES = ("method", "algorithm", "relaxation", "straggler", "seed")
PARAMETER = "params."  # before the name of an axis that is a parameter of the operator
MOST_NAME_CHARACTERS = 240  # a file system allows 255
AXES = {  # their values go into the names of folders
    *("protocol", "problem", "l1", "l1_frac", "l2", "no_intercept", "standardize", "nonnegative"),
    *("power", "delta", "method", "blocks", "operator", *Settings.__struct_fields__),
} - {"measure"}
TUNED_RELAXATIONS = (0.5, 1.0, 2.0, 4.0)  # doublings about the theory's 1; each costs a run
PILOT_UPDATES = 2_000  # fewer may miss a straggler's delays; more only postpone the real run
REFERENCE_TOL = 1e-9  # a thousandth of the default, so that errors measured from it are true
MAX_RUNS = 10_000  # more is likely a slip, and all are checked before the first starts

Values = dict[str, Any]  # options by name, as `Config.values` gives them


class Trial(Struct, frozen=True):
    """One run. `name` is its folder within the experiment's."""

    name: str
    values: Values
    role: str  # a protocol, or "pilot" or "reference"
    pilot: str | None = None  # the run whose largest delay is this one's bound

    def config(self, **settled: Any) -> Config:
        """`settled` is what only the runner knows, such as the bound that the pilot measured."""
        unmeasured = {"max_delay": 0} if self.pilot else {}
        return Config.from_values({**self.values, **unmeasured, **settled})


class Grid(Struct, frozen=True):
    """The runs of a series differ in algorithm and relaxation alone, and go in order on the same
    machines, so that their times compare and a pilot precedes the runs that need it.
    """

    title: str
    series: list[list[Trial]]

    @property
    def trials(self) -> list[Trial]:
        return [trial for series in self.series for trial in series]

    def portion(self, number: int, count: int) -> list[Trial]:
        """What `--shard number/count` runs: whole series, dealt in turn. `number` starts at 1."""
        return [trial for series in self.series[number - 1 :: count] for trial in series]


def load_grid(path: Path, flags: Mapping[str, Any]) -> Grid:
    """Every run is checked before any starts. A flag fixes its option throughout the grid."""
    values, tables = read_toml(path)
    if "grid" not in tables:
        raise InputError(
            f'{path} has no [grid] table; add one, as in algorithm = ["degas", "sync"], or run '
            "it with `degas-zmq solve`"
        )
    table = dict(tables["grid"])
    cases = table.pop("cases", [{}])
    reference = table.pop("reference", False)
    if not (cases and isinstance(cases, list) and all(isinstance(c, dict) for c in cases)):
        raise InputError(f"{path}: cases must be a list of tables; write each as [[grid.cases]]")
    if not isinstance(reference, bool):
        raise InputError(f"{path}: reference is {reference!r}; give true or false")
    base = without(values, *ACTIONS)
    flags = with_absolute_paths(flags)  # so that they compare with a stored run's
    trials: dict[str, Trial] = {}
    for case in cases:
        for point in _points(path, {**_axes(path, table), **_axes(path, case)}, base, flags):
            trial = _trial(base, point, flags)
            trials.setdefault(trial.name, trial)
    compared = list(trials.values())
    series = [_with_pilots(group) for group in _series(compared)]
    if reference:
        series += _references(compared)
    return Grid(path.stem, series)


def optimum_options(values: Mapping[str, Any]) -> Values:
    """The options that decide the optimum."""
    ways = {"method", "blocks", "checkpoint_seconds", "bind", "advertise", *ACTIONS}
    return without(values, *ways, *Settings.__struct_fields__)


def without(values: Mapping[str, Any], *keys: str) -> Values:
    return {k: v for k, v in values.items() if k not in keys}


def spelled(value: Any) -> str:
    """The shortest text that tells numbers apart: 2 and 2.0 are both "2"."""
    if isinstance(value, list | tuple):
        return ",".join(map(spelled, value))
    if isinstance(value, dict):
        return " ".join(f"{name}={spelled(item)}" for name, item in value.items())
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _axes(path: Path, table: Mapping[str, Any]) -> dict[str, list[Any]]:
    axes = {}
    if isinstance(table.get("params"), dict):  # TOML reads params.NAME so, without quotes
        nested = {f"{PARAMETER}{name}": value for name, value in table["params"].items()}
        table = without(table, "params") | nested
    for key, value in table.items():
        name = key if key.startswith(PARAMETER) else key.replace("-", "_")
        if name not in AXES and not name.startswith(PARAMETER):
            raise InputError(
                f"{path}: [grid] cannot vary {key!r}; put fixed options above the table, and "
                f"vary protocol, {', '.join(USUAL_AXES)}, another setting of the solver, operator "
                "or params.NAME"
            )
        if value == []:
            raise InputError(f"{path}: [grid] has no value for {key}; give one, or leave it out")
        axes[name] = value if isinstance(value, list) else [value]
    return axes


def _points(
    path: Path, axes: dict[str, list[Any]], base: Values, flags: Mapping[str, Any]
) -> Iterator[Values]:
    """Each combination of the axes' values."""
    if (count := prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"{path} has a grid of {count:,} runs; keep it within {MAX_RUNS:,}")
    for protocol in axes.get("protocol", PROTOCOLS[:1]):
        if protocol not in PROTOCOLS:
            raise InputError(f"{path}: protocol is {protocol!r}; choose {' or '.join(PROTOCOLS)}")
        own = {**axes, "protocol": [protocol]}
        if protocol == "tuned" and "relaxation" not in base:
            own.setdefault("relaxation", list(TUNED_RELAXATIONS))
        for choice in product(*own.values()):
            yield {k: flags.get(k, v) for k, v in zip(own, choice, strict=True)}


def _trial(base: Values, point: Values, flags: Mapping[str, Any]) -> Trial:
    protocol = point["protocol"]
    point = without(point, "protocol")
    params = {k.removeprefix(PARAMETER): v for k, v in point.items() if k.startswith(PARAMETER)}
    options = {k: v for k, v in point.items() if not k.startswith(PARAMETER)}
    values = merged(merged(base, options | {"params": params} if params else options), flags)
    if values.get("algorithm") != "arock":
        values.pop("max_delay", None)
    elif protocol == "tuned":  # the relaxation is then ARock's whole step
        values["max_delay"] = 0
    # A pilot may yet supply the bound, so a stand-in passes the check.
    checked = Config.from_values({"max_delay": 0, **values}).values()
    if "max_delay" not in values:
        del checked["max_delay"]
    return Trial(_name(checked, point, protocol), without(checked, *ACTIONS), protocol)


def _name(values: Values, point: Values, protocol: str) -> str:
    """A stored run is found by this name, so its form must stay."""
    values = values | {f"{PARAMETER}{k}": v for k, v in values.get("params", {}).items()}
    unusual = (point.keys() & values.keys()) - set(USUAL_AXES)
    keys = [*sorted(unusual, key=lambda key: (key != "problem", key)), *USUAL_AXES]
    name = "_".join(_word(key, values[key]) for key in keys)
    if len(name) > MOST_NAME_CHARACTERS:
        digest = xxhash.xxh3_64_hexdigest(name.encode())
        name = f"{name[: MOST_NAME_CHARACTERS - len(digest) - 1]}_{digest}"
    return f"tuned_{name}" if protocol == "tuned" else name


def _word(key: str, value: Any) -> str:
    """A user's text may hold anything, so all but plain characters are escaped."""
    if key.startswith(PARAMETER):
        text = json.dumps(value, separators=(",", ":")) if type(value) is list else spelled(value)
        word = f"{key.removeprefix(PARAMETER)}={text}"
    else:
        word = value if isinstance(value, str) else f"{key.replace('_', '-')}={spelled(value)}"
    return quote(word, safe="=,+").replace("%", "~")


def _series(trials: list[Trial]) -> list[list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        shared = without(trial.values, "algorithm", "relaxation", "max_delay")
        groups.setdefault(repr((trial.role, shared)), []).append(trial)
    return list(groups.values())


def _with_pilots(series: list[Trial]) -> list[Trial]:
    """DEGAS meets the same delays as ARock, so the series' own DEGAS run serves as the pilot."""
    unbounded = [
        t for t in series if t.values["algorithm"] == "arock" and "max_delay" not in t.values
    ]
    if not unbounded:
        return series
    others = [trial for trial in series if trial not in unbounded]
    candidates = [trial for trial in others if trial.values["algorithm"] == "degas"]
    if candidates:
        pilot = min(candidates, key=lambda trial: trial.values["relaxation"])
    else:
        first = unbounded[0]
        updates = min(first.values.get("max_updates", PILOT_UPDATES), PILOT_UPDATES)
        values = {**first.values, "algorithm": "degas", "relaxation": 1.0, "max_updates": updates}
        pilot = Trial(f"pilots/{first.name}", values, "pilot")
        others.append(pilot)
    return others + [Trial(t.name, t.values, t.role, pilot.name) for t in unbounded]


def _references(trials: list[Trial]) -> list[list[Trial]]:
    """A run of the fast method for each optimum, from which the errors are measured."""
    references: dict[str, list[Trial]] = {}
    for trial in trials:
        deciding = optimum_options(trial.values)
        if "operator" in deciding:
            raise InputError("an operator has no objective; leave out reference = true")
        machines = {k: v for k, v in trial.values.items() if k in ("workers", "transport")}
        values = {**deciding, **machines, "tol": REFERENCE_TOL}
        words = [_word(k, v) for k, v in deciding.items() if k in AXES and v is not False]
        name = f"optima/{'_'.join(words)}"
        references.setdefault(name, [Trial(name, values, "reference")])
    return list(references.values())
