"""The paper's two simulated figures, and the plot of one simulation beside its bounds."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.rules import make_rule
from degas_zmq.errors import InputError
from degas_zmq.theory.delays import Delays, Distribution, Growing, named
from degas_zmq.theory.rates import Contraction
from degas_zmq.theory.simulation import mean_squared_distance

# The setting of the paper's Figures 1 and 4.
PAPER = Contraction(modulus=0.8, blocks=20)
MAX_DELAY = 20
UPDATES = 100
COLOURS = {"small": "#0072B2", "uniform": "#009E73", "large": "#D55E00"}  # colour-blind safe
LARGEST_SHOWN = 1e200  # of a diverging run; the ticks of a logarithmic axis overflow beyond it
DISTANCE = "mean squared distance, relative"


class Adaptivity(Struct, frozen=True):
    """Figure 1 under one delay model. Each curve has UPDATES + 1 points."""

    name: str
    delays: Distribution
    rate: float
    expected: Vector
    degas: Vector
    arock: Vector


def adaptivity(runs: int, seed: int) -> list[Adaptivity]:
    """The curves of Figure 1, each the mean of so many `runs`."""

    def mean(algorithm: str, delays: Distribution) -> Vector:
        rule = make_rule(algorithm, PAPER.blocks, max_delay=MAX_DELAY)
        return mean_squared_distance(
            PAPER.modulus, PAPER.blocks, rule, delays, runs=runs, updates=UPDATES, seed=seed
        )

    models = {name: named(name, MAX_DELAY) for name in COLOURS}
    return [
        Adaptivity(
            name=name,
            delays=delays,
            rate=PAPER.distribution_rate(delays),
            expected=PAPER.expectation(delays, UPDATES),
            degas=mean("degas", delays),
            arock=mean("arock", delays),
        )
        for name, delays in models.items()
    ]


def adaptivity_figure(results: list[Adaptivity]) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    shapes, degas, arock = figure.subplots(1, 3)
    arock.sharey(degas)
    k = np.arange(UPDATES + 1)
    for n, result in enumerate(results):
        style: dict[str, Any] = {"color": COLOURS[result.name], "label": result.name}
        marks: dict[str, Any] = {"marker": "os^"[n], "markersize": 4, **style}
        shapes.plot(result.delays.probabilities, **marks)
        degas.plot(result.degas, markevery=(4 * n, 12), **marks)
        arock.plot(result.arock, markevery=(4 * n, 12), **marks)
        degas.plot(result.rate**k, "--", lw=1, **style | {"label": f"{result.name} (bound)"})
    degas.plot(PAPER.bounded_rate(MAX_DELAY) ** k, "k:", label="Theorem 1")
    shapes.set_xticks(range(0, MAX_DELAY + 1, 5))
    _label(shapes, "(a) delay distribution", "delay", "probability")
    _label(degas, "(b) DEGAS", "update $k$", DISTANCE)
    _label(arock, "(c) ARock", "update $k$", DISTANCE)
    return figure


def tightness_figure(updates: int = 500) -> Figure:
    """Figure 4: the sequence with τ(k) = min(k, τ̄) between the two lemmas' bounds."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    k = np.arange(updates + 1)
    earlier = PAPER.earlier_rate(MAX_DELAY)
    ours = PAPER.bounded_rate(MAX_DELAY)
    axes.semilogy(earlier**k, "k:", label=r"$\rho_2^k$, Feyzmahdavian and Johansson")
    axes.semilogy(ours**k, "--", color=COLOURS["large"], label=r"$\rho_1^k$, the paper's lemma")
    sequence = PAPER.expectation(named("constant", MAX_DELAY), updates)
    axes.semilogy(sequence, color=COLOURS["small"], label="$V(k)$")
    _label(axes, r"Tightness: $c = 0.8$, $m = \bar\tau = 20$", "update $k$", "$V(k)$")
    return figure


def simulation_figure(
    means: Vector, label: str, title: str, operator: Contraction | None, delays: Delays
) -> Figure:
    """One simulation beside DEGAS's bounds; `operator` is None if no bound applies."""
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    k = np.arange(means.size)
    axes.semilogy(
        np.where(means < LARGEST_SHOWN, means, np.nan), color=COLOURS["small"], label=label
    )
    if operator:
        if isinstance(delays, Growing):
            axes.plot(
                operator.growing_bound(delays, means.size - 1), "k:", label="DEGAS, Theorem 5"
            )
        else:
            by_model = operator.distribution_rate(delays) ** k
            axes.plot(by_model, "--", color=COLOURS["large"], label="DEGAS, Theorem 2")
            axes.plot(operator.bounded_rate(delays.max_delay) ** k, "k:", label="DEGAS, Theorem 1")
        axes.plot(operator.centralized_rate**k, "-.", color="grey", lw=1, label="no delay")
    _label(axes, title, "update $k$", DISTANCE)
    return figure


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small", frameon=False)


def save(figure: Figure, path: Path) -> None:
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} names no image format; end it in .png, .pdf or .svg")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
