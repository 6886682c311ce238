"""The protocol. A packet is one of these messages and the arrays that travel with it.

    worker                    master
    Hello              →
                       ←      Welcome        the job, with its arrays
    Ready              →                     the worker's node, with its inventory
                       ←      Define         a context, once per worker
                       ←      Task           of the method, or a chore
    Reply | Failure    →
    Stored             →                     the end of a chore
    Missing            →                     "a shard is not here", with the inventory
    Beat               →      Alive          the answer goes to idle workers only
    Lacking            →                     "I do not hold that task": it is handed out again
                       ←      Stop

Any message may be lost, repeated or late. `session` is drawn anew by each master, so nothing
addressed to one master is mistaken by its successor.

An inventory is two arrays: the shards that a node holds, and the digests of their reports. A chore
is a task that changes them. Its `index` is the shard, and its arrays are:

    LOAD      [whether to send the report, whether the shard should be there already]
    RECEIVE   [whether to send the report, offset], a chunk of the shard's packed form
    DROP      the shards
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
# The arrays of a message that are on the board instead: each one's position, place and length.
Placed = list[tuple[Size, Size, Size]]

UPDATE = "update"  # the operation of a DEGAS task; sweeps name their own
LOAD, RECEIVE, DROP = "load shard", "receive shard", "drop shards"
CHORES = frozenset({LOAD, RECEIVE, DROP})
IN_MESSAGE = -1  # in place of a place on the board
OPERATOR = "operator"  # the kind of a job that is a user's operator


class Job(Struct, frozen=True):
    """The root context: what every worker must build before it can serve."""

    kind: Name
    params: Params = {}


class Packing(Struct, array_like=True):
    """Where an update's inputs are, if they are not simply the task's arrays.

    A task's arrays are those of its message, and those that are `placed`.

    If x is among them, the first arrays bring it. With `since` 0, one array is all of x. Otherwise
    two change the copy that the task `since` left: a table with the start, the stop and the place
    of each block that differs, and the joined values of those whose place is IN_MESSAGE. Other
    places are the board's. The remaining arrays are the other inputs.
    """

    x_at: list[Size] = []  # the positions of x among the inputs
    since: Size = 0
    placed: Placed = []
    result_at: int = IN_MESSAGE
    move_from: Size | None = None  # the start of the block in x, if its move is wanted


class _Message(Struct, array_like=True, tag=True):
    session: int


class Hello(_Message):
    pass


class Welcome(_Message):
    job: Job
    beat_seconds: Seconds
    sharded: bool = False
    board: Name = ""  # its address, if there is one


class Ready(_Message):
    node: Name  # the host, as people know it
    pid: int
    place: Name = ""  # this and the next three: a `Place`, if the job has shards
    capacity: Size = 0
    sees_source: bool = False
    holds: list[tuple[Size, Size]] | None = None
    has_board: bool = False


class Define(_Message):
    context: int
    parent: int
    kind: Name
    params: Params
    placed: Placed = []


class Task(_Message):
    id: int
    context: int
    operation: Name
    index: Size
    pad_seconds: Seconds = 0.0
    slowdown: Seconds = 0.0
    packing: Packing | None = None


class Reply(_Message):
    task: int
    move: float | None = None  # ‖T_i(x̂) − x̂_i‖², if the task asked for it


class Stored(_Message):
    """Its array is the shard's report, if that was asked for."""

    task: int
    digest: Size | None = None  # of the report, if the shard is held now
    offset: Size = 0  # if not, that of the chunk to send next


class Missing(_Message):
    task: int


class Failure(_Message):
    task: int  # 0 if the worker could not load the job
    cause: Text
    traceback: Text
    out_of_memory: bool = False
    no_room: bool = False  # for a shard
    bad_input: bool = False  # `cause` is a message for the user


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
    | Ready
    | Define
    | Task
    | Reply
    | Stored
    | Missing
    | Failure
    | Beat
    | Alive
    | Lacking
    | Stop
)
FROM_MASTER = (Welcome, Define, Task, Alive, Stop)
Packet = tuple[Message, Arrays]
