"""`degas-zmq predict`: a run's model on other data.

The data passes through a batch at a time, so it may be of any size. No input is ever overwritten.
"""

from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from msgspec.structs import replace

from degas_zmq.cli.flags import flags, given
from degas_zmq.data.options import MANY_PARTS, ReadOptions
from degas_zmq.data.parts.listing import list_files
from degas_zmq.engine.settings import validate
from degas_zmq.errors import InputError
from degas_zmq.option_types import WordsSyntax
from degas_zmq.runs.config import options_of
from degas_zmq.runs.folder import RunFolder

if TYPE_CHECKING:
    from degas_zmq.model.fitted import FittedModel
    from degas_zmq.model.scores import Measures

FIXED = ("keep", "categorical", "max_features", "max_levels")  # by the training file
PATH = click.Path(path_type=Path)


@click.command(
    "predict",
    params=flags(o for o in options_of(ReadOptions) if o.name not in FIXED),
    context_settings={"allow_extra_args": True},
)
@click.argument("run", type=PATH)
@click.option("--probabilities", is_flag=True, help="Add a column with each class's probability.")
@click.option(
    "--values", is_flag=True, help="Add the values of the linear model behind the labels."
)
@click.option(
    "--per-unit", is_flag=True, help="Leave out the exposure and the offset, as for a tariff."
)
@click.option(
    "--path-index", type=int, metavar="K", help="Use the model with this index in path.csv."
)
@click.option(
    "--carry",
    multiple=True,
    metavar="COLUMNS",
    help="Copy these columns, such as an id, into the table. Repeatable.",
)
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="Write the table here instead: as Parquet if the name ends in .parquet, else as CSV.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the score alone on standard output.")
def command(
    run: Path,
    probabilities: bool,
    values: bool,
    per_unit: bool,
    path_index: int | None,
    carry: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    **read_flags: Any,
) -> int:
    """Predict values or labels with the model of the folder RUN.

    The data is read as the training file was, with columns matched by name. A CSV table with a row
    for each sample goes to standard output. If the data has targets, the score goes to standard
    error.
    """
    if extra := click.get_current_context().args:
        has_data = read_flags["data"]
        remedy = f"give one RUN, and {MANY_PARTS}" if has_data else f"give --data {extra[0]}"
        raise InputError(f"unexpected argument {extra[0]}; {remedy}")
    reading = validate(ReadOptions, given(read_flags))
    if per_unit and reading.offset_sources:
        raise InputError("--per-unit leaves out --exposure and --offset; give one or the other")
    from degas_zmq.data.prediction.stream import Stream
    from degas_zmq.model.scores import Score
    from degas_zmq.runs.files import to_json
    from degas_zmq.runs.regression.prediction_files import Predictions, writing

    _check_out(out, run, reading)
    model = _model(run, path_index)
    predictions = Predictions(model, probabilities, values)
    left_out = model.schema.offsets if per_unit else {}
    stream = Stream(reading, model.schema, WordsSyntax().from_flags(carry), left_out)
    score = Score(model)
    has_table = out is not None or not as_json  # standard output has room for one of them
    with writing(out, predictions) if has_table else nullcontext() as table:
        for samples in stream:
            linear = model.values(samples)
            # A rate for one unit of exposure cannot be held against a row's own target.
            score.add(replace(samples, targets=None) if left_out else samples, linear)
            if table is not None:
                table.write(samples, linear, stream.carried_names)
    notes = stream.remarks.notes()
    measures = score.result(notes, stream.remarks.lacking_targets)
    if model.pools_labels:
        notes.append(f"1 stands for {', '.join(model.positive)}, and -1 for every other label")
    for warning in stream.remarks.warnings:
        click.echo(f"warning: {warning}", err=True)
    for note in notes:
        click.echo(f"note: {note}", err=True)
    if as_json:
        click.echo(to_json(measures), nl=False)
    else:
        click.echo(_score_line(measures), err=True)
    return 0


def _score_line(measures: "Measures") -> str:
    words = []
    for name, value in measures.items():
        if value is not None:
            figure = f"{value:.6g}" if isinstance(value, float) else f"{value:,}"
            words.append(f"{name.replace('_', ' ')} {figure}")
    return ", ".join(words)


def _model(run: Path, index: int | None) -> "FittedModel":
    from degas_zmq.runs.regression.model_file import load_model
    from degas_zmq.runs.result import load_result

    model = load_model(run)
    with suppress(InputError):  # the model needs no other file
        if (status := load_result(RunFolder(run)).status) != "converged":
            click.echo(f"warning: {run} has not converged ({status}); --resume goes on", err=True)
    if index is None:
        return model
    from degas_zmq.runs.regression.path import model_on_path

    return model_on_path(run, model, index)


def _check_out(out: Path | None, run: Path, reading: ReadOptions) -> None:
    """Refuse an `out` that is one of the inputs, or a file of the run."""
    if out is None or not reading.sources:
        return

    stored = [file for file in vars(RunFolder(run)).values() if isinstance(file, Path)]
    parts = list_files(reading).files
    inputs: list[Path | str | None] = [*parts, *reading.side_names, *stored]
    for name in filter(None, inputs):
        with suppress(OSError):
            if Path(name).expanduser().samefile(out):
                raise InputError(f"--out would overwrite {name}; give another file")
