"""The protocol. A packet is one of these messages and the arrays that travel with it.

    worker                    master
    Hello              →
                       ←      Welcome        the job, and where its data is
    Fetch              ⇄      Chunk          only if the worker cannot see the data
    Ready              →
                       ←      Define         a context, once per worker
                       ←      Task
    Result | Failure   →
    Beat               →      Alive          the answer goes to idle workers only
    Lacking            →                     "I do not hold that task": it is handed out again
                       ←      Stop

Any message may be lost, repeated or late. `session` is drawn anew by each master, so nothing
addressed to one master is mistaken by its successor.
"""

from typing import Annotated, Any

from msgspec import Meta, Struct
from numpy.typing import NDArray

Arrays = tuple[NDArray[Any], ...]
Params = dict[str, bool | int | float | str | None]
Name = Annotated[str, Meta(max_length=255)]
Text = Annotated[str, Meta(max_length=20_000)]
Size = Annotated[int, Meta(ge=0)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]

UPDATE = "update"  # the operation of a DEGAS task; sweeps name their own


class File(Struct, frozen=True):
    path: str
    size: Size
    fingerprint: str


class Job(Struct, frozen=True):
    """The root context: what every worker must load before it can serve."""

    kind: Name
    params: Params = {}
    data: File | None = None  # the memory-mapped form
    sources: list[File] = []  # the files that it was made from


class _Message(Struct, array_like=True, tag=True):
    session: int


class Hello(_Message):
    pass


class Welcome(_Message):
    job: Job
    beat_seconds: Seconds


class Fetch(_Message):
    offset: Size


class Chunk(_Message):
    offset: Size


class Ready(_Message):
    node: Name
    pid: int


class Define(_Message):
    context: int
    parent: int
    kind: Name
    params: Params


class Task(_Message):
    id: int
    context: int
    operation: Name
    index: Size
    pad_seconds: Seconds = 0.0
    slowdown: Seconds = 0.0


class Result(_Message):
    task: int


class Failure(_Message):
    task: int  # 0 if the worker could not load the job
    cause: Text
    traceback: Text
    out_of_memory: bool = False


class Beat(_Message):
    idle: bool


class Alive(_Message):
    task: int  # the task that the master believes this worker holds, or 0


class Lacking(_Message):
    task: int


class Stop(_Message):
    reason: Text


Message = (
    Hello
    | Welcome
    | Fetch
    | Chunk
    | Ready
    | Define
    | Task
    | Result
    | Failure
    | Beat
    | Alive
    | Lacking
    | Stop
)
Packet = tuple[Message, Arrays]
