"""`degas-zmq solve`: a run with local workers."""

from pathlib import Path
from typing import Any

import click

from degas_zmq.cli.flags import flags, given
from degas_zmq.runs.config import all_options, load_config


@click.command("solve", params=flags(all_options()))
@click.argument("config", required=False, type=click.Path(path_type=Path))
def command(config: Path | None, **options: Any) -> int:
    """Solve a problem with a master and local workers.

    Each option is also a key of the TOML file CONFIG; a flag wins over the file. Exit status:
    0 converged, 3 stopped by a limit, 2 bad input, 1 failure, 128 + n after signal n.
    """
    loaded = load_config(config, given(options))
    from degas_zmq.cli.running import run

    return run(loaded, master_only=False)
