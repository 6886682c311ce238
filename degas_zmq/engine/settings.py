"""The settings of a run. Each is a flag, a TOML key and a Python keyword of the same name.

No numerical library is loaded here, because `--help` is generated from these fields.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from degas_zmq.errors import InputError

S = TypeVar("S", bound=Struct)
Count = Annotated[int, Meta(ge=0)]
PositiveCount = Annotated[int, Meta(ge=1)]
NonNegative = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]


def doc(title: str, description: str) -> Meta:
    """The placeholder and the help text of an option."""
    return Meta(title=title, description=description)


class Settings(Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    algorithm: Annotated[Literal["degas", "arock", "sync"], doc("", "The update rule.")] = "degas"
    relaxation: Annotated[Positive, doc("X", "Iterate Id + X(T - Id) in place of T.")] = 1.0
    max_delay: Annotated[Count | None, doc("N", "The delay bound that sets ARock's step.")] = None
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
        doc("R", "Nodes that hold each shard. Default: 2; 1 if 2 do not fit; all for small data."),
    ] = None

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
    from msgspec import inspect

    info = inspect.type_info(annotation)
    info = info.type if isinstance(info, inspect.Metadata) else info
    info = info.types[0] if isinstance(info, inspect.UnionType) else info
    if isinstance(info, inspect.LiteralType):
        return f"choose from {', '.join(map(str, info.values))}"
    return str(error).replace("`", "").replace("Expected", "expected")
