"""`degas-zmq predict`: a run's model on other data."""

from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from degas_zmq.cli.flags import flags, given
from degas_zmq.data.options import MANY_PARTS, ReadOptions
from degas_zmq.engine.settings import validate
from degas_zmq.errors import InputError
from degas_zmq.runs.config import options_of

if TYPE_CHECKING:
    from degas_zmq.runs.regression.model import SavedModel

SETTLED = ("keep", "categorical", "max_features", "max_levels")  # by the training file
PATH = click.Path(path_type=Path)


@click.command(
    "predict",
    params=flags(o for o in options_of(ReadOptions) if o.name not in SETTLED),
    context_settings={"allow_extra_args": True},
)
@click.argument("run", type=PATH)
@click.option("--probabilities", is_flag=True, help="Add a column with each class's probability.")
@click.option(
    "--values", is_flag=True, help="Add the values of the linear model behind the labels."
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
@click.option("--json", is_flag=True, help="Print the score alone on standard output.")
def command(run: Path, **options: Any) -> int:
    """Predict values or labels with the model of the folder RUN.

    The data is read as the training file was, with columns matched by name. A CSV table with a row
    for each sample goes to standard output. If the data has targets, the score goes to standard
    error.
    """
    if extra := click.get_current_context().args:
        remedy = f"give one RUN, and {MANY_PARTS}" if options["data"] else f"give --data {extra[0]}"
        raise InputError(f"unexpected argument {extra[0]}; {remedy}")
    typed = {k: v for k, v in given(options).items() if k in ReadOptions.__struct_fields__}
    reading = validate(ReadOptions, typed)
    from degas_zmq.data.stream import Stream
    from degas_zmq.runs.files import to_json
    from degas_zmq.runs.regression.prediction import Predictions, linear_values
    from degas_zmq.runs.regression.prediction_files import writing
    from degas_zmq.runs.regression.scores import Score

    out = options["out"]
    _check_out(out, run, reading)
    model = _model(run, options["path_index"])
    predictions = Predictions(model, options["probabilities"], options["values"])
    carry = [name.strip() for value in options["carry"] for name in value.split(",")]
    stream, sums = Stream(reading, model.schema, carry), Score(model)
    with nullcontext() if options["json"] and out is None else writing(out, predictions) as table:
        for samples in stream:
            values = linear_values(model, samples)
            sums.add(samples, values)
            if table is not None:
                table.write(samples, values, stream.carried_names)
    notes = stream.remarks.notes()
    score = sums.result(notes)
    if model.positive and model.classes.tolist() == [-1, 1]:
        notes.append(f"1 stands for {', '.join(model.positive)}, and -1 for every other label")
    for note in notes:
        click.echo(f"note: {note}", err=True)
    if options["json"]:
        click.echo(to_json(score), nl=False)
    else:
        parts = (
            f"{k} {v:{'.6g' if isinstance(v, float) else ','}}"
            for k, v in score.items()
            if v is not None
        )
        click.echo(", ".join(parts).replace("_", " "), err=True)
    return 0


def _model(run: Path, index: int | None) -> "SavedModel":
    from degas_zmq.runs.folder import RunFolder
    from degas_zmq.runs.regression.model import load_model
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
    if out is None or not reading.sources:
        return
    from degas_zmq.data.parts.listing import list_files
    from degas_zmq.runs.folder import RunFolder

    stored = [file for file in vars(RunFolder(run)).values() if isinstance(file, Path)]
    parts = list_files(reading).files
    inputs: list[Path | str | None] = [*parts, reading.labels, reading.weights, *stored]
    for name in filter(None, inputs):
        with suppress(OSError):
            if Path(name).expanduser().samefile(out):
                raise InputError(f"--out would overwrite {name}; give another file")
