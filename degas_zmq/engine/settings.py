"""The settings of a run. Each is a flag, a TOML key and a Python keyword of the same name.

No numerical library is loaded here, because `--help` is generated from these fields.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, inspect

from degas_zmq.errors import InputError

ALGORITHMS = ("degas", "arock", "sync")
S = TypeVar("S", bound=Struct)
Count = Annotated[int, Meta(ge=0)]
PositiveCount = Annotated[int, Meta(ge=1)]
NonNegative = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]


def doc(title: str, description: str) -> Meta:
    """The placeholder and the help text of an option."""
    return Meta(title=title, description=description)


class Settings(Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    algorithm: Annotated[
        str, doc("NAME", "The update rule: degas, arock, sync, or MODULE:NAME of your own Rule.")
    ] = "degas"
    relaxation: Annotated[Positive, doc("X", "Iterate Id + X(T - Id) in place of T.")] = 1.0
    max_delay: Annotated[Count | None, doc("N", "The delay bound that sets ARock's step.")] = None
    sampling: Annotated[
        Literal["uniform", "turns"] | tuple[Positive, ...],
        doc("", "Draw the blocks at random, as the theorems need, or take them in turn."),
    ] = "uniform"
    window: Annotated[
        PositiveCount | None,
        doc("W", "Give every update the delay W - 1, so that a seed repeats an operator's run."),
    ] = None
    workers: Annotated[
        Count | None,
        doc("N", "Local worker processes. solve: one per usable core, and 0 runs in this process."),
    ] = None
    min_workers: Annotated[
        PositiveCount | None,
        doc("N", "Hold the first task until N workers have joined. Default: the local ones."),
    ] = None
    transport: Annotated[Literal["zmq", "mpi"], doc("", "What carries the messages.")] = "zmq"
    seed: Annotated[Count, doc("N", "Seeds the blocks drawn and the shuffling of the samples.")] = 0
    tol: Annotated[NonNegative, doc("X", "Stop at this relative gap or residual.")] = 1e-6
    max_seconds: Annotated[Positive | None, doc("S", "Stop after this much solving time.")] = None
    max_updates: Annotated[Count | None, doc("N", "Stop after this many updates.")] = None
    straggler: Annotated[NonNegative, doc("F", "One worker sleeps F times its task time.")] = 0.0
    task_seconds: Annotated[
        NonNegative, doc("S", "Pad every task by sleep to S seconds, to stand in for a core.")
    ] = 0.0
    worker_timeout: Annotated[
        Positive, doc("S", "Hand on the task of a worker that has been silent for S seconds.")
    ] = 10.0
    wait_seconds: Annotated[
        Positive, doc("S", "With no worker, wait S seconds for one, then save and stop.")
    ] = 120.0
    replicas: Annotated[
        PositiveCount | None,
        doc("R", "Nodes that hold each shard or sharded block. Default: 2, or as the data allows."),
    ] = None
    measure: Annotated[
        Literal["auto", "often"],
        doc("", "Measure an operator's error when it nears tol, or often enough for a plot."),
    ] = "auto"
    trust_operator: Annotated[
        bool,
        doc("", "Do not compare an operator's values with its checkpoint's or other workers'."),
    ] = False

    @property
    def has_users_rule(self) -> bool:
        return self.algorithm not in ALGORITHMS

    @property
    def mixes_old_values(self) -> bool:
        """Whether an update is more than an assignment, and so may blur zeros and pass bounds."""
        return self.algorithm == "arock" or self.has_users_rule or self.relaxation != 1

    def conflicts(self) -> Iterator[str]:
        """Yield a message for each contradiction among these settings."""
        if self.has_users_rule and ":" not in self.algorithm:
            yield (
                f"algorithm is {self.algorithm!r}; choose from {', '.join(ALGORITHMS)}, or give a "
                "Rule of your own, as MODULE:NAME"
            )
        if self.algorithm == "sync" and self.window:
            yield "sync has no delays for a window to fix; leave out --window, or --algorithm"
        if self.algorithm == "sync" and not isinstance(self.sampling, str):
            yield "a round of sync takes distinct blocks, which cannot follow weights; give one"
        if not isinstance(self.sampling, str) and not math.isfinite(sum(self.sampling)):
            yield "sampling has a weight that is too large; give finite numbers"

    @property
    def shapes_updates(self) -> bool:
        """Whether the user chose anything about the workers or their updates."""
        counts = self.workers, self.min_workers, self.max_updates
        paced = self.straggler or self.task_seconds or self.relaxation != 1
        return bool(paced) or counts != (None, None, None)


def validate(kind: type[S], values: Mapping[str, Any]) -> S:
    """`values` as a struct of options, or an error that names the offending one."""
    fields = {f.name: f.type for f in msgspec.structs.fields(kind)}
    checked = {}
    for name, given in values.items():
        if name not in fields:
            raise InputError(f"unknown option {name!r}; choose from {', '.join(fields)}")
        value = given.tolist() if hasattr(given, "tolist") else given  # NumPy scalars
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{name} is {value}; give a finite number")
        try:
            checked[name] = msgspec.convert(value, fields[name])
        except msgspec.ValidationError as error:
            raise InputError(f"{name} is {value!r}; {_expected(fields[name], error)}") from None
    return kind(**checked)


def _expected(annotation: Any, error: Exception) -> str:
    """What an option of this type takes, in a user's words."""

    info = inspect.type_info(annotation)
    info = info.type if isinstance(info, inspect.Metadata) else info
    if isinstance(info, inspect.UnionType) and isinstance(info.types[-1], inspect.VarTupleType):
        return f"{_choices(info.types[0])}, or give a positive weight for each block"
    info = info.types[0] if isinstance(info, inspect.UnionType) else info
    if isinstance(info, inspect.LiteralType):
        return _choices(info)
    return str(error).replace("`", "").replace("Expected", "expected")


def _choices(info: Any) -> str:
    return f"choose from {', '.join(map(str, info.values))}"
