"""`degas-zmq submit`: a run or a grid as a Slurm job."""

from pathlib import Path
from typing import Any

import click

from degas_zmq.cli.flags import flags, given
from degas_zmq.experiments.slurm.options import RUN_FLAGS, SlurmOptions
from degas_zmq.runs.config import all_options, options_of


def _flags() -> list[click.Parameter]:
    passed_on = [option for option in all_options() if option.name in RUN_FLAGS]
    return flags([*options_of(SlurmOptions), *passed_on])


@click.command("submit", params=_flags())
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--out", metavar="FOLDER", help="Default: runs/CONFIG-JOBID. Work in it is resumed.")
@click.option("--dry-run", is_flag=True, help="Print the script, and submit nothing.")
def command(config: Path, out: str | None, dry_run: bool, **options: Any) -> None:
    """Submit the run or the grid in CONFIG to Slurm.

    Prints the job's id. The job saves before its time limit, requeues itself and resumes. Each
    option up to --sbatch is also a key of a [slurm] table in CONFIG; a flag wins over the file.
    """
    from degas_zmq.experiments.slurm.submission import make_submission, sbatch_variables

    submission = make_submission(config, given(options), out)
    if dry_run:
        click.echo(submission.job.text, nl=False)
        if variables := sbatch_variables():
            click.echo(
                f"note: if you give this script to sbatch yourself, {', '.join(variables)} will "
                "win over its #SBATCH lines",
                err=True,
            )
        return
    number = submission.send()
    click.echo(f"submitted job {number}; its results go to {submission.folder(number)}", err=True)
    click.echo(number)
