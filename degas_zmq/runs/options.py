"""The options of `solve` and `master` beyond reading data and the engine's settings.

Each field is a flag and a TOML key, and its type says how they are parsed (option_types.py). None
means that the user gave no value. No numerical library is loaded here.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, Struct

from degas_zmq.engine.settings import NonNegative, Positive, PositiveCount, doc
from degas_zmq.glm.losses import LOSSES
from degas_zmq.option_types import (
    Keywords,
    NamedNumbers,
    NamedNumbersOrFile,
    NodeFolder,
    PathName,
    WordList,
    WordOrFile,
    is_plain,
)

if TYPE_CHECKING:
    LossName = str
else:
    LossName = Literal[tuple(LOSSES)]

MethodName = Literal[
    "auto", "rows", "columns", "bcd", "admm", "extended-admm", "extended-admm-printed"
]
PAPER_METHODS = ("bcd", "admm", "extended-admm", "extended-admm-printed")
MOST_PARAMS_CHARACTERS = 30_000  # a message's header holds them, however they are escaped
PENALTY_NAMES = ("alpha", "lambda")  # what other solvers call l1
PENALTY_HINT = "the problem names only the loss: add --l2 for an elastic net, and --l1 0 for ridge"


def flag_of(name: str) -> str:
    return "--param" if name == "params" else f"--{name.replace('_', '-')}"


class ModelOptions(Struct, kw_only=True, frozen=True):
    """What to solve, and by which method."""

    problem: Annotated[
        LossName | None,
        doc("", "The loss. Default: logistic for two labels or text labels, else lasso."),
    ] = None
    power: Annotated[
        Annotated[float, Meta(gt=1, lt=2)] | None,
        doc("P", "For tweedie: the variance grows as the mean to this power. Default: 1.5."),
    ] = None
    delta: Annotated[
        Positive | None,
        doc("D", "For huber: larger errors, in the target's units, count linearly. Default: 1.35."),
    ] = None
    positive: Annotated[
        WordList | None, doc("A,B,...", "These labels become +1, and the rest -1.")
    ] = None
    l1: Annotated[NonNegative | None, doc("X", "The L1 penalty.")] = None
    l1_frac: Annotated[
        NonNegative | None,
        doc("X", "The L1 penalty as a share of the smallest that gives w = 0. Default: 0.01."),
    ] = None
    l2: Annotated[
        NonNegative, doc("X", "The squared L2 penalty, on top of the L1. With --l1 0 it is ridge.")
    ] = 0.0
    no_intercept: Annotated[bool, doc("", "Fit no intercept.")] = False
    standardize: Annotated[
        bool, doc("", "Penalise features at unit variance. Coefficients keep the data's units.")
    ] = False
    nonnegative: Annotated[bool, doc("", "Allow no negative coefficient.")] = False
    lower: Annotated[
        NamedNumbers | None,
        doc("NAME=X,...", "Lower bounds on coefficients; a bare number is for all the others."),
    ] = None
    upper: Annotated[NamedNumbers | None, doc("NAME=X,...", "Upper bounds, likewise.")] = None
    feature_groups: Annotated[
        WordOrFile | None,
        doc(
            "columns|FILE",
            "A group Lasso: on the levels of each text column, or by a file's label per feature.",
        ),
    ] = None
    class_weight: Annotated[
        NamedNumbers | None,
        doc("balanced|A=X,...", "Weigh the classes equally, or the samples of label A by X."),
    ] = None
    penalty_factors: Annotated[
        NamedNumbersOrFile | None,
        doc(
            "NAME=X,...|FILE",
            "Multiply a feature's penalties by X; 0 frees it, and inf leaves it out. "
            "A file has one X per feature.",
        ),
    ] = None
    warm_start: Annotated[PathName | None, doc("RUN", "Start from another run's model.")] = None
    path: Annotated[
        PositiveCount | None,
        doc("N", "Fit N models, with l1 log-spaced down from the smallest that gives w = 0."),
    ] = None
    path_ratio: Annotated[
        Annotated[float, Meta(gt=0, lt=1)] | None,
        doc("X", "The path's last l1 as a share of its first. Default: 0.001."),
    ] = None
    cv: Annotated[
        Annotated[int, Meta(ge=2)] | None,
        doc("K", "Choose l1 on the path (of 100, unless given) by K-fold cross-validation."),
    ] = None
    cv_rule: Annotated[
        Literal["min", "1se"] | None,
        doc("", "Take the least error (default), or the largest l1 within a standard error of it."),
    ] = None
    operator: Annotated[
        str | None, doc("MODULE:FACTORY", "Solve a custom operator instead of a regression.")
    ] = None
    params: Annotated[
        Keywords | None,
        doc("NAME=VALUE", "A keyword argument of the operator's factory. In a file: [params]."),
    ] = None
    method: Annotated[MethodName, doc("", "How a regression is split into blocks.")] = "auto"
    blocks: Annotated[
        PositiveCount | None, doc("N", "The number of blocks. Default: the method's choice.")
    ] = None

    @property
    def loss_options(self) -> dict[str, float]:
        """The parameters of the loss that were given."""
        options = {"power": self.power, "delta": self.delta}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def has_l1(self) -> bool:
        """Whether the user chose the L1 penalty."""
        return self.l1 is not None or self.l1_frac is not None

    @property
    def on_path(self) -> bool:
        """`--cv` implies a path, unless it is to score one given penalty."""
        return self.path is not None or (self.cv is not None and not self.has_l1)

    def conflicts(self) -> Iterator[str]:
        """A message for each contradiction among these options."""
        if self.operator and (self.blocks or self.method != "auto"):
            yield "an operator brings its own blocks and method; leave out --blocks and --method"
        if self.params and not self.operator:
            yield "--param is for an operator's factory; give --operator, or leave it out"
        for name, value in (self.params or {}).items():
            if not name.isidentifier():
                yield f"--param has the name {name!r}; give the name of a keyword argument"
            if not is_plain(value):
                yield f"--param {name} is {value!r}; give a number, a boolean, a text or a list"
        if len(ascii(self.params)) > MOST_PARAMS_CHARACTERS:
            yield "the parameters are too long to send to the workers; give a file's name instead"
        if self.l1 is not None and self.l1_frac is not None:
            yield "--l1 and --l1-frac both set the L1 penalty; give one"
        if self.path and self.has_l1:
            yield "--path chooses its own L1 penalties; leave out --l1 and --l1-frac"
        if self.path_ratio and not self.on_path:
            yield "--path-ratio needs a path; give --path N"
        if self.cv_rule and not self.cv:
            yield "--cv-rule needs folds; give --cv K"
        if self.warm_start and self.on_path:
            yield "a path starts from w = 0; leave out --warm-start"


class RunOptions(Struct, kw_only=True, frozen=True):
    """Where a run keeps its files, and where its workers find it."""

    out: Annotated[
        PathName | None, doc("RUN", "The run folder. Default: a new one under runs/.")
    ] = None
    resume: Annotated[bool, doc("", "Go on from the folder's checkpoint, if it has one.")] = False
    overwrite: Annotated[bool, doc("", "Replace the run that the folder holds.")] = False
    checkpoint_seconds: Annotated[Positive, doc("S", "The time between checkpoints.")] = 30.0
    scratch: Annotated[
        NodeFolder | None,
        doc("FOLDER", "Keep a node's shards there. Default: memory, else the temporary folder."),
    ] = None
    bind: Annotated[
        str | None,
        doc("ADDRESS", "Listen on HOST[:PORT], encrypted; '*' is every interface. Or ipc://PATH."),
    ] = None
    advertise: Annotated[
        str | None, doc("HOST", "The address that workers are told, if not the bound one.")
    ] = None
    json: Annotated[bool, doc("", "Print result.json alone on standard output.")] = False
