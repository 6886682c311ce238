"""How a method drives the master.

A method is a generator. It yields `Updates`, `Sweep` and `Reports` commands, is sent their results,
calls `Run.report` after each certificate, and returns whether it converged. Its own arithmetic runs
between commands, off the event loop, and only ever sees copies of the iterate.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from msgspec import Struct, field
from numpy.typing import NDArray

from degas_zmq.engine.board import Posting
from degas_zmq.engine.holdings import Needs
from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.moves import Moves
from degas_zmq.engine.operator import Blocked, Vector
from degas_zmq.engine.rules import Rule
from degas_zmq.engine.settings import Settings

State = dict[str, NDArray[Any]]
ITERATE = "iterate"  # in a state, the live iterate; what else a stage saves has names that begin so
MAX_WARNINGS = 100  # a fault that recurs with a new text must not fill the memory
UNLIMITED = 2**62  # a count that no run reaches


class Context(Struct, eq=False):
    """A payload that tasks share, sent once to each worker that needs it.

    Contexts form a tree under the job. A worker keeps one child of each, the latest.
    """

    kind: str
    params: Params = field(default_factory=dict)
    arrays: Arrays = ()
    parent: "Context | None" = None  # None: directly under the job
    is_posted: bool = False  # whether it may use the board: no other handler sees its arrays
    id: int = 0  # set by the master, as is the next
    posting: Posting | None = None  # of `arrays`, for the workers that have the board


class Handler(Protocol):
    """What a worker builds from a job or a context, to run its tasks."""

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays: ...


# (kind, parent, params, arrays). The parent of a job is the `Holdings`, or None without shards.
Builder = Callable[[str, Any, Params, Arrays], Handler]


class Stage:
    """A stretch of DEGAS on one fixed operator, from `x` (default: the operator's `x0`).

    Checkpoints hold the live iterate of a `resumable` stage, as the state's "iterate".
    At most `width` tasks are out at once, unless they are late: more would repeat each other.
    `in_turn` takes the blocks in order. That needs fewer updates, but the theorems need draws.
    `needs` has the shards that each block reads.
    If it is `mirrored`, workers keep a copy of x, and their handler gets that as a `Guarded`.
    `restored` is the state of a checkpoint whose "iterate" is `x`.
    """

    moves: Moves | None = None  # if the method wants them followed

    def __init__(
        self,
        context: Context | None,
        operator: Blocked,
        x: Vector | None = None,
        *,
        resumable: bool = False,
        width: int = UNLIMITED,
        in_turn: bool = False,
        needs: list[Needs] | None = None,
        mirrored: bool = False,
        restored: State | None = None,
    ) -> None:
        self.context = context
        self.operator = operator
        self.x = (operator.x0 if x is None else x).copy()
        self.summary = operator.summarize(self.x).copy()
        self.resumable = resumable
        self.width = width
        self.in_turn = in_turn
        self.needs = needs
        self.mirrored = mirrored
        self.restored = restored or {}


class Updates(Struct, frozen=True):
    """Apply `count` more updates. The reply is a copy of x.

    There are fewer if the run is stopping, or once `until()` holds; it is asked after each message.
    With `keep_running` the stage goes on beside later commands. Without, it closes, and results
    that are still out are dropped.
    """

    stage: Stage
    count: int
    keep_running: bool = False
    until: Callable[[], bool] | None = None


class Sweep(Struct, frozen=True):
    """Run `operation` on every piece. The reply is a list with the arrays of each.

    `sizes[p]` has the number of elements in each float64 array that piece `p` must return; with
    None, any arrays will do. `blame` says where a result that is not finite went wrong, for the
    error message. `needs` has the shards that each piece reads. With `summed` the reply has one
    entry, the sum of the results, which the master adds up as they arrive.
    """

    context: Context | None
    operation: str
    pieces: list[Arrays]
    sizes: Sequence[tuple[int, ...] | None]
    blame: Callable[[Arrays], str] | None = None
    needs: list[Needs] | None = None
    summed: bool = False


class Reports(Struct, frozen=True):
    """Wait for shards to be read. The reply has the reports that are new, by shard: at least one,
    or none once all were given and the shards are loaded.
    """


Command = Updates | Sweep | Reports
T = TypeVar("T")
Steps = Generator[Command, Any, T]


class Report(Struct, frozen=True):
    """A certified point. `state` is all that is needed to answer with it, or to resume from it."""

    gap: float
    objective: float | None
    criterion: str
    state: Mapping[str, NDArray[Any]]
    updates: int | None = None  # before the point, if more were applied while it was measured
    figures: dict[str, float] = {}  # all that an operator's own test gave


class Progress(Struct, frozen=True):
    """What a callback sees. `x` is the point that `residual` was measured at, after `updates`.

    For a `Certified` operator, `residual` is its gap, and `figures` has all that `judge` gave.
    """

    updates: int
    seconds: float
    workers: int
    residual: float
    x: Vector | None
    figures: dict[str, float] = {}


class Run(Struct):
    """A method's view of its run. The master refreshes the figures before each step."""

    settings: Settings
    restored: State | None = None  # of the checkpoint that it resumes from
    callback: Callable[[Progress], object] | None = None
    rule: Rule | None = None  # the user's, which `settings.algorithm` names
    workers: int = 1  # those that keep pace: as many pieces as a sweep should have
    # The units of placement: disjoint, and together all shards. There is one where every node holds
    # everything. They may change between commands, but needs that were a unit can still be served.
    units: list[Needs] = field(default_factory=list)
    fits_one_node: bool = True  # whether a task may need all shards; its node then loads them
    awaits_nodes: bool = False  # whether more may join; a task that fits none then waits for one
    updates: int = 0
    seconds: float = 0.0
    stopping: bool = False  # a limit is reached: certify what there is and return
    cancelled: bool = False  # the callback asked to stop at the point that it saw
    latest: Report | None = None
    estimate: Callable[[], float] | None = None  # gives the likely gap, between reports
    warnings: list[str] = field(default_factory=list)

    @property
    def limited(self) -> bool:
        """Whether the user set a limit. If so, a method that stalls keeps trying until then."""
        return self.settings.max_seconds is not None or self.settings.max_updates is not None

    def report(self, report: Report) -> None:
        """Make `report` the run's answer so far, and show it to the callback."""
        self.latest = report
        if self.callback is not None:
            x = report.state.get("x")
            x = None if x is None else x.copy()
            updates = self.updates if report.updates is None else report.updates
            figures = dict(report.figures)
            if self.callback(Progress(updates, self.seconds, self.workers, report.gap, x, figures)):
                self.stopping = self.cancelled = True

    def warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(text)


Program = Callable[[Run], Steps[bool]]


def unplanned(run: Run) -> Steps[bool]:
    """Stand in for the program of a job whose shards are set up first."""
    raise NotImplementedError
