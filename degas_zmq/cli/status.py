"""`degas-zmq status`: a run as its folder shows it."""

from pathlib import Path

import click
import msgspec

from degas_zmq.runs.folder import RunFolder


@click.command("status")
@click.argument("run", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON.")
def command(run: Path, as_json: bool) -> int:
    """Show a live or ended run: gap, rate, delays, and each worker's health.

    It tells a master that is running from one that is dead, or has stopped responding.
    """

    from degas_zmq.cli.display import status_report
    from degas_zmq.runs.files import to_json
    from degas_zmq.runs.result import FORMAT
    from degas_zmq.runs.status import read_status

    status = read_status(RunFolder(run))
    if as_json:
        fields = msgspec.to_builtins(status.result) or {"format": FORMAT}
        fields |= {"status": status.state, "age_seconds": status.age_seconds}
        click.echo(to_json(fields), nl=False)
    else:
        click.echo(status_report(status, run))
    return 0
