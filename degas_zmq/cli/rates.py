"""`degas-zmq rates`: the paper's convergence rates for a modulus and a delay model."""

import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from degas_zmq.theory.delays import Delays
    from degas_zmq.theory.rates import Contraction

ACCURACY = 1e-6  # a rate is also shown as the updates to reach this, the default of --tol
MEANINGS = {
    "rho_c": "no delay",
    "rho_p": "DEGAS, this distribution (Theorem 2)",
    "rho_a": "DEGAS, any delays up to the bound (Theorem 1)",
    "rho_arock": "ARock, any delays up to the bound (Remark 2)",
}


def model_options(function: Callable[..., None]) -> Callable[..., None]:
    """The options that `rates` and `simulate` share."""
    options = [
        click.option(
            "--modulus",
            type=float,
            required=True,
            metavar="C",
            help="The operator's contraction modulus, between 0 and 1.",
        ),
        click.option("--blocks", type=int, required=True, metavar="M", help="Number of blocks."),
        click.option(
            "--delays",
            metavar="MODEL",
            help="small:N, uniform:N, large:N or constant:N, where N bounds the delays; "
            "growing:ETA,BETA,GAMMA for the delay ETA*k^BETA + GAMMA; or a finished run's folder.",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    ]
    for option in reversed(options):
        function = option(function)
    return function


def required_delays(delays: str | None) -> str:
    """The flag itself is optional, since `simulate` may take a window in its place."""
    if delays is None:
        raise click.MissingParameter(param_hint="'--delays'", param_type="option")
    return delays


@click.command("rates")
@model_options
def command(modulus: float, blocks: int, delays: str | None, as_json: bool) -> None:
    """Print the proven convergence rates under a delay model.

    A rate rho bounds the mean squared distance to the fixed point after k updates by rho^k,
    relative to the start.
    """
    from degas_zmq.theory.delays import parse
    from degas_zmq.theory.rates import Contraction

    report = rates(Contraction(modulus, blocks), parse(required_delays(delays)))
    click.echo(json.dumps(report) if as_json else "\n".join(_lines(report)))


def rates(operator: "Contraction", delays: "Delays") -> dict[str, Any]:
    """Growing delays have no linear rate, so theirs are null."""
    from degas_zmq.theory.delays import Growing

    report: dict[str, Any] = dict.fromkeys(MEANINGS) | {"rho_c": operator.centralized_rate}
    if isinstance(delays, Growing):
        return report | {"beta": delays.beta, "order": operator.growing_order(delays)}
    return report | {
        "rho_p": operator.distribution_rate(delays),
        "rho_a": operator.bounded_rate(delays.max_delay),
        "rho_arock": operator.arock_rate(delays.max_delay),
        "max_delay": delays.max_delay,
        "mean_delay": delays.mean_delay,
    }


def _lines(report: dict[str, Any]) -> list[str]:
    lines = [f"{'':<10}{'rate':>11}{f'updates to {ACCURACY:g}':>18}"]
    for name, meaning in MEANINGS.items():
        if (rate := report[name]) is not None:
            lines.append(f"{name:<10}{rate:>11.8f}{_updates(rate):>18}  {meaning}")
    if "order" not in report:
        return [*lines, f"Delays: at most {report['max_delay']}, mean {report['mean_delay']:.4g}."]
    p = report["order"]
    beta = report["beta"]
    order = f"k^-{p:.6g}" if beta == 1 else f"exp(-{p:.6g} k^{1 - beta:g})"
    return [*lines, f"DEGAS under these growing delays (Theorem 5): O({order})."]


def _updates(rate: float) -> str:
    """The least k with rate^k ≤ ACCURACY."""
    if rate >= 1:  # by rounding
        return "over 1e17"
    return f"{math.ceil(math.log(ACCURACY) / math.log(max(rate, ACCURACY))):,}"
