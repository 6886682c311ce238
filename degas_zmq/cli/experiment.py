"""`degas-zmq experiment`: a grid of runs, and its report."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import click

from degas_zmq.cli import SIGNALLED
from degas_zmq.cli.flags import flags, given
from degas_zmq.errors import InputError, RunError
from degas_zmq.experiments.datasets import require_data
from degas_zmq.experiments.grid import load_grid
from degas_zmq.runs.config import ACTIONS, all_options, read_toml

_OPTIONS = [option for option in all_options() if option.name not in ACTIONS]


@click.command("experiment")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--out", metavar="FOLDER", help="For the runs and report. Default: runs/CONFIG.")
@click.option("--dry-run", is_flag=True, help="List the runs, and start none.")
@click.option("--overwrite", is_flag=True, help="Repeat runs that were made with other settings.")
@click.option("--srun", is_flag=True, help="Use the tasks of the present Slurm allocation.")
@click.option(
    "--shard",
    metavar="K/N",
    default="1/1",
    help="Run only the K-th of N parts. With `array`, this job's part of a Slurm array.",
)
def command(
    config: Path,
    out: str | None,
    dry_run: bool,
    overwrite: bool,
    srun: bool,
    shard: str,
    **rest: Any,
) -> int:
    """Run the grid in CONFIG, and write its report.

    Finished runs are skipped and interrupted ones resumed. An option of `solve` fixes that
    setting throughout the grid. Exit status: 0 if every run converged, reached its limit or
    diverged, 2 bad input, 1 if a run failed, 128 + n after signal n.
    """
    from degas_zmq.experiments.folder import ExperimentFolder
    from degas_zmq.experiments.slurm.arrays import array_portion

    grid = load_grid(config, given(rest))
    path = Path(out or read_toml(config).values.get("out") or f"runs/{config.stem}").expanduser()
    folder = ExperimentFolder(path)
    if shard == "array":
        number, count = array_portion(folder, claim=not dry_run)
    else:
        number, count = _parse_portion(shard)
    trials = grid.portion(number, count)
    if dry_run or not trials:
        names = "\n".join(trial.name for trial in trials)
        click.echo(names or f"shard {number}/{count} has no runs")
        return 0
    require_data(trials[0].config())
    from degas_zmq.cli.display import Terminal
    from degas_zmq.experiments.launchers import launch_here, launch_srun
    from degas_zmq.experiments.runner import Runner
    from degas_zmq.runs.monitor import Interrupted, Signals

    launch = launch_srun if srun else partial(launch_here, Terminal)
    runner = Runner(folder, launch, partial(click.echo, err=True), overwrite)
    try:
        with Signals().caught():
            failed = runner.run(grid, trials)
            from degas_zmq.experiments.report import publish

            click.echo(publish([path], path))
    except Interrupted as interruption:
        click.echo("interrupted; the same command goes on from here", err=True)
        return SIGNALLED + interruption.number
    if failed:
        raise RunError(
            f"{len(failed)} of {len(trials)} runs failed, first {failed[0]}; mend the cause "
            "above, and the same command tries them again"
        )
    return 0


command.params += flags(_OPTIONS)


def _parse_portion(text: str) -> tuple[int, int]:
    """K and N of K/N."""
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(
            f"--shard is {text!r}; give K/N with K from 1 to N, as in 2/4, or in a Slurm array "
            "with any indices, --shard array"
        )
    return int(match[1]), int(match[2])
