"""`degas-zmq figures`: the paper's simulated figures, redrawn."""

from pathlib import Path

import click


@click.command("figures", context_settings={"show_default": True})
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="figures",
    metavar="FOLDER",
    help="Where the pictures go.",
)
@click.option(
    "--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png", help="File type."
)
@click.option(
    "--runs", type=click.IntRange(min=1), default=2000, metavar="R", help="Runs to average."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Random seed.")
def command(out: Path, suffix: str, runs: int, seed: int) -> None:
    """Redraw the paper's simulated figures.

    These are Figure 1, on adaptivity to the delays, and Figure 4, on the tightness of the bound.
    Prints where the curves of Figure 1 end.
    """
    from degas_zmq.theory import figures

    results = figures.adaptivity(runs, seed)
    drawn = {
        "adaptivity": figures.adaptivity_figure(results),
        "tightness": figures.tightness_figure(),
    }
    for name, figure in drawn.items():
        figures.save(figure, out / f"{name}.{suffix}")
        click.echo(f"wrote {out / name}.{suffix}", err=True)
    click.echo(f"Mean squared distance after {figures.UPDATES} updates, relative to the start:")
    click.echo(f"{'delays':<9}{'rho_p':>11}{'bound':>9}{'expected':>10}{'DEGAS':>9}{'ARock':>9}")
    for result in results:
        bound = result.rate**figures.UPDATES
        click.echo(
            f"{result.name:<9}{result.rate:>11.8f}{bound:>9.5f}{result.expected[-1]:>10.5f}"
            f"{result.degas[-1]:>9.5f}{result.arock[-1]:>9.5f}"
        )
