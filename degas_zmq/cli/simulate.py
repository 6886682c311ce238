"""`degas-zmq simulate`: the engine's update rules on T(x) = c·x, under a delay model."""

import json
import math
from pathlib import Path

import click

from degas_zmq.cli.rates import model_options, rates, required_delays
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError

COUNT = click.IntRange(min=1)
NAMES = {"degas": "DEGAS", "arock": "ARock", "sync": "synchronous"}


@click.command("simulate", context_settings={"show_default": True})
@model_options
@click.option(
    "--algorithm",
    default="degas",
    metavar="NAME",
    help="The update rule: degas, arock, sync, or MODULE:NAME of your own Rule.",
)
@click.option(
    "--sampling",
    type=click.Choice(["uniform", "turns"]),
    default="uniform",
    help="Draw the blocks at random, or take them in turn, to which the bounds do not apply.",
)
@click.option(
    "--window",
    type=COUNT,
    metavar="W",
    help="Give every update the delay W - 1, in place of --delays.",
)
@click.option("--runs", type=COUNT, default=2000, metavar="R", help="Runs to average.")
@click.option("--updates", type=COUNT, default=100, metavar="K", help="Updates in each run.")
@click.option("--relaxation", default=1.0, metavar="L", help="Run on Id + L*(T - Id).")
@click.option(
    "--max-delay",
    type=click.IntRange(min=0),
    metavar="N",
    help="The bound that sets ARock's step. Default: the delay model's bound.",
)
@click.option(
    "--workers",
    type=COUNT,
    default=1,
    metavar="N",
    help="Blocks in a round of sync, which has no delays.",
)
@click.option("--negate", is_flag=True, help="Take T(x) = -C*x, on which long ARock steps diverge.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Random seed.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the result beside the bounds, as .png, .pdf or .svg.",
)
def command(
    *,
    modulus: float,
    blocks: int,
    delays: str | None,
    as_json: bool,
    algorithm: str,
    sampling: str,
    window: int | None,
    runs: int,
    updates: int,
    relaxation: float,
    max_delay: int | None,
    workers: int,
    negate: bool,
    seed: int,
    plot: Path | None,
) -> None:
    """Run an update rule on T(x) = C*x under a delay model.

    Prints the mean squared distance to the fixed point, relative to the start.
    """
    from degas_zmq.engine.rules import ARock, arock_step_limit, make_rule
    from degas_zmq.launch.operators import rule_of
    from degas_zmq.theory.delays import parse
    from degas_zmq.theory.rates import Contraction
    from degas_zmq.theory.simulation import mean_squared_distance

    if window is not None:
        if delays is not None or algorithm == "sync":
            raise InputError("--window sets the delays; leave out --delays and --algorithm sync")
        delays = f"constant:{window - 1}"
    delays = required_delays(delays)
    settings = Settings(algorithm=algorithm)
    for conflict in settings.conflicts():
        raise InputError(conflict)
    operator = Contraction(modulus, blocks)
    model = parse(delays)
    if not 0 < relaxation < math.inf:
        raise InputError(f"--relaxation is {relaxation:g}; give a positive number")
    factor = -modulus if negate else modulus
    longest = model.largest(updates)
    bound = longest if max_delay is None else max_delay
    rule = make_rule(rule_of(settings) or algorithm, blocks, relaxation, bound)
    relaxed = abs(1 + relaxation * (factor - 1))  # the modulus of Id + L·(T − Id)
    if isinstance(rule, ARock):
        if rule.step >= arock_step_limit(longest, blocks):
            _warn(f"ARock's step {rule.step:.3g} is not proven for delays of up to {longest}")
    elif relaxed >= 1:
        _warn(f"with --relaxation {relaxation:g} the operator is no contraction")
    means = mean_squared_distance(
        factor,
        blocks,
        rule,
        model,
        runs=runs,
        updates=updates,
        seed=seed,
        workers=workers,
        in_turn=sampling == "turns",
    )
    if plot:
        from degas_zmq.theory.figures import save, simulation_figure

        bounded = Contraction(relaxed, blocks) if 0 < relaxed < 1 else None
        title = f"T(x) = {factor:g}x, {blocks} blocks, delays {Path(delays).name}"
        label = f"{NAMES.get(algorithm, algorithm)}, mean of {runs:,} runs"
        save(simulation_figure(means, label, title, bounded, model), plot)
    if as_json:
        finite = [mean if math.isfinite(mean) else None for mean in means.tolist()]
        click.echo(json.dumps({"squared_distance": finite} | rates(operator, model)))
        return
    click.echo(f"{'update':>8}  mean squared distance")
    for k in sorted({updates * tenth // 10 for tenth in range(11)}):
        click.echo(f"{k:>8}  {means[k]:.5g}")


def _warn(message: str) -> None:
    click.echo(f"warning: {message}; the runs may diverge", err=True)
