"""The `degas-zmq` command. A subcommand is the `command` of the module of its name.

A command parses, calls and prints. It imports the numerical libraries only once its arguments are
good, so that `--help` and usage errors are quick. An `InputError` or a `RunError` ends it with one
line on standard error.
"""

import gc
import os
import signal
import sys
import time
from contextlib import suppress
from importlib import import_module

import click

from degas_zmq import __version__
from degas_zmq.errors import BAD_INPUT, FAILED, InputError, RunError
from degas_zmq.transports.local.threads import set_threads

LAUNCHED_AT = time.monotonic()
COMMANDS = (
    *("solve", "master", "worker", "predict", "status"),
    *("experiment", "report", "submit"),
    *("rates", "simulate", "figures"),
)
# Exit statuses, beside 0 and those of errors.py.
LIMIT_REACHED = 3
SIGNALLED = 128  # plus the signal's number, as in the shell
GC_THRESHOLD = 200_000  # objects between collections: imports make many, and no garbage


class QuickExit(int):
    """An exit status that leaves nothing to tear down: no user's code has run, and no MPI."""


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="degas-zmq")
def group() -> None:
    """Certified Lasso and logistic models, and fixed points, by asynchronous block updates."""


def report_error(error: BaseException) -> int:
    """Print an error that the user can act on. Returns its exit status."""
    click.echo(f"error: {error}", err=True)
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _usage_message(error: click.ClickException) -> str:
    """click's message, or for a common mistake one with its remedy."""
    from degas_zmq.data.options import MANY_PARTS
    from degas_zmq.runs.options import PENALTY_HINT, PENALTY_NAMES

    message = error.format_message()
    if isinstance(error, click.NoSuchOption) and error.option_name.lstrip("-") in PENALTY_NAMES:
        if error.ctx and any(param.name == "l1" for param in error.ctx.command.params):
            return f"there is no {error.option_name}; the L1 penalty is --l1, and the L2 is --l2"
    elif isinstance(error, click.BadParameter) and error.param and error.param.name == "problem":
        return f"{message.rstrip('.')}; {PENALTY_HINT}"
    elif "extra argument" in message and _has_data(error):  # the shell has expanded a glob
        return f"--data takes one name; {MANY_PARTS}"
    return f"{message} See --help."


def _has_data(error: click.ClickException) -> bool:
    context = error.ctx if isinstance(error, click.UsageError) else None
    return context is not None and bool(context.params.get("data"))


def main() -> None:
    set_threads(1)  # before NumPy loads; each worker then takes its share of the cores
    gc.set_threshold(GC_THRESHOLD)
    try:
        status = group.main(prog_name="degas-zmq", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = BAD_INPUT
    except click.ClickException as error:
        status = report_error(InputError(_usage_message(error)))
    except (InputError, RunError) as error:
        status = report_error(error)
    except click.Abort:
        status = SIGNALLED + signal.SIGINT
    if isinstance(status, QuickExit):  # the interpreter's teardown is a twentieth of a small run
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError):
                stream.flush()
        os._exit(status)
    gc.freeze()  # the collections at exit would take longer than a small run
    sys.exit(status if isinstance(status, int) else 0)
