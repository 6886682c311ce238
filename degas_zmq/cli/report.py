"""`degas-zmq report`: runs compared on one page."""

from pathlib import Path

import click


@click.command("report")
@click.argument("runs", metavar="RUN...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    metavar="FOLDER",
    type=click.Path(path_type=Path),
    help="Where to write. Default: RUN itself if there is one, else report/.",
)
def command(runs: tuple[Path, ...], out: Path | None) -> None:
    """Compare runs in report.html and summary.csv.

    Each RUN is the folder of a run, of an experiment, or of several runs. The page is
    self-contained: error against time and updates, delays, and a timeline of each worker.
    """
    from degas_zmq.experiments.report import publish

    click.echo(publish(runs, out or (runs[0] if len(runs) == 1 else Path("report"))))
