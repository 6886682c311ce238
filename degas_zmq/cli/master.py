"""`degas-zmq master`: a run whose workers join from outside."""

from pathlib import Path
from typing import Any

import click

from degas_zmq.cli.flags import flags, given
from degas_zmq.runs.config import all_options, load_config


@click.command("master", params=flags(all_options()))
@click.argument("config", required=False, type=click.Path(path_type=Path))
def command(config: Path | None, **options: Any) -> int:
    """Run a master that workers join through RUN/connect.json.

    It takes the options of `solve`. It starts no workers unless --workers is given, and without
    --bind it listens on this machine only.
    """
    loaded = load_config(config, given(options))
    from degas_zmq.cli.running import run

    return run(loaded, master_only=True)
