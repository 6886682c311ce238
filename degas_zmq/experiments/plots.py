"""The figures of a report. Colour is the algorithm; the dashes tell the rest apart."""

from itertools import cycle
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from msgspec import Struct

from degas_zmq.experiments.grid import spelled
from degas_zmq.experiments.outcomes import Column, Outcome, Section, grouped, varying

ALGORITHMS = {"degas": "DEGAS", "sync": "synchronous", "arock": "ARock"}
COLOURS = {"degas": "#0072b2", "sync": "#009e73", "arock": "#e69f00"}  # safe for the colour-blind
RULE_COLOURS = ("#cc79a7", "#56b4e9", "#6a3d9a", "#000000")  # for rules of the user's own
STRAGGLER = "#d5205a"
OTHER_TASK = "#c4c9d0"  # one that is no update
DASHES = ("-", "--", ":", "-.")
TIMELINE_TASKS = 24  # the width of a timeline, in tasks of usual length
TIMELINE_COLUMNS = 3
MAX_TIMELINES = 24  # more would make the page slow to draw and to read
WIDTH_INCHES = 12
MOST_GROWTH = 100  # of an error over its start, so that a diverging run does not flatten the rest


class Line(Struct, frozen=True):
    """The seeds of one setting."""

    runs: list[Outcome]
    label: str
    colour: Any
    dashes: str

    @property
    def style(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": 1.5}


def panels(section: Section) -> dict[float, list[Line]]:
    """The lines to draw together, by straggler. A setting looks the same in every panel."""
    runs = section.shown
    keys = [k for k in varying(runs) if k not in ("algorithm", "seed", "straggler", "max_delay")]
    if len({r.values.get("max_delay") for r in runs if r.role == ""} - {None}) > 1:
        keys.append("max_delay")
    styled = [key for key in keys if not (section.tuned and key == "relaxation")]
    if section.tuned:
        keys = [*styled, "relaxation"]
    variants = list(dict.fromkeys(_words(run, styled) for run in runs))
    several = len({run.values["algorithm"] for run in runs}) > 1
    colours = _colours(runs)
    lines: dict[float, list[Line]] = {}
    for seeds in grouped(runs, lambda r: _words(r, ["straggler", "algorithm", *keys])):
        first = seeds[0]
        algorithm = first.values["algorithm"]
        variant = variants.index(_words(first, styled))
        label = ", ".join(filter(None, [ALGORITHMS.get(algorithm, algorithm), _words(first, keys)]))
        colour = colours[algorithm] if several else f"C{variant % 10}"
        line = Line(seeds, label, colour, DASHES[variant % len(DASHES) if several else 0])
        lines.setdefault(first.values["straggler"], []).append(line)
    return dict(sorted(lines.items()))


def _colours(runs: list[Outcome]) -> dict[str, str]:
    rules = sorted({run.values["algorithm"] for run in runs} - COLOURS.keys())
    return COLOURS | dict(zip(rules, cycle(RULE_COLOURS)))


def convergence(section: Section) -> Figure:
    """A row for each straggler: the error against time and against updates, and the delays."""
    rows = panels(section)
    figure = Figure(figsize=(WIDTH_INCHES, 0.6 + 3.1 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False, sharex="col")
    for (straggler, lines), (timed, counted, delays) in zip(rows.items(), grid, strict=True):
        draw_errors(timed, section, lines, "seconds")
        draw_errors(counted, section, lines, "updates")
        draw_delays(delays, lines)
        for axes, what in (
            (timed, "Error by time"),
            (counted, "Error by updates"),
            (delays, "Delays"),
        ):
            axes.set_title(f"{what}, {straggler_name(straggler)}", loc="left", fontsize="medium")
            axes.tick_params(labelbottom=True)
    add_legend(figure, list(grid[:, 0]))
    return figure


def timelines(section: Section) -> Figure:
    """A stretch from the middle of each setting's first run, all on one scale of time."""
    entries = [(s, line) for s, lines in panels(section).items() for line in lines][:MAX_TIMELINES]
    columns = min(len(entries), TIMELINE_COLUMNS)
    rows = ceil(len(entries) / columns)
    workers = max(len(run.result.workers) for run in section.shown)
    height = min(1.0 + 0.13 * workers, 5.0)
    figure = Figure(figsize=(WIDTH_INCHES, height * rows + 0.2), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    spans = [_spans(line.runs[0]) for _, line in entries]
    usual = [np.median(end - start) for _, _, start, end in spans if start.size]
    width = TIMELINE_TASKS * float(np.median(usual)) if usual else 1.0
    for axes, (straggler, line), table in zip(grid, entries, spans, strict=False):
        _draw_timeline(axes, line, table, width)
        title = _plain(f"{line.label}, {straggler_name(straggler)}")
        axes.set_title(title, loc="left", fontsize="medium")
    for axes in grid[len(entries) :]:
        axes.remove()
    return figure


def draw_errors(axes: Axes, section: Section, lines: list[Line], against: str) -> None:
    """`against` is "seconds" or "updates"."""
    starts, ends = [], []
    for line in lines:
        for run in line.runs:
            seconds, updates, errors = section.curve(run)
            kept = np.isfinite(errors) & (errors > 0)
            x = seconds if against == "seconds" else updates
            marker = "o" if kept.sum() == 1 else ""  # a line of one point would not show
            axes.plot(x[kept], errors[kept], label=_plain(line.label), marker=marker, **line.style)
            starts += errors[kept][:1].tolist()
            ends += errors[kept].tolist()
    if ends:
        top = min(max(ends), MOST_GROWTH * max(starts))
        margin = max(top / min(ends), 1.01) ** 0.05  # a twentieth of the logarithmic axis
        axes.set(yscale="log", ylim=(min(ends) / margin, top * margin))
        if top < 10 * min(ends):  # within a decade, powers of ten would give no tick
            axes.yaxis.set_major_locator(MaxNLocator(5))
            axes.yaxis.set_major_formatter("{x:.3g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.update_datalim([(0, 1)], updatey=False)  # so that every plot starts at 0
    _finish(axes, against, section.measure)


def draw_delays(axes: Axes, lines: list[Line]) -> None:
    """Synchronous updates have none, and are left out unless they are all there is."""
    delayed = [line for line in lines if line.runs[0].values["algorithm"] != "sync"]
    for line in delayed or lines:
        tables = [run.table(run.folder.delays, "delay", "count") for run in line.runs]
        delays, counts = (np.concatenate(column) for column in zip(*tables, strict=True))
        if counts.sum():
            shares = 100 * np.bincount(delays.astype(int), counts) / counts.sum()
            edges = np.arange(shares.size + 1) - 0.5
            axes.stairs(shares, edges, fill=True, color=line.colour, alpha=0.15)
            axes.stairs(shares, edges, **line.style)
            axes.plot(shares.size - 1, 0, "^", color=line.colour, clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_ylim(bottom=0)
    _finish(axes, "delay, in updates (▲ the largest)", "% of updates")


def add_legend(figure: Figure, sources: list[Axes]) -> None:
    entries = {
        label: handle
        for axes in sources
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = min(len(entries), 3)
        figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
        )


def straggler_name(straggler: float) -> str:
    return f"straggler {spelled(straggler)}" if straggler else "no straggler"


def _spans(run: Outcome) -> list[Column]:
    return run.table(run.folder.timeline, "worker", "delay", "start", "end")


def _draw_timeline(axes: Axes, line: Line, spans: list[Column], width: float) -> None:
    workers, delays, starts, ends = spans
    axes.set(xlabel="seconds", ylabel="worker")
    axes.spines[["top", "right"]].set_visible(False)
    if not starts.size:
        _mark_empty(axes)
        return
    left = max(float(np.median(starts)) - width / 2, float(starts.min()))
    inside = (ends > left) & (starts < left + width)
    slow = [worker.number for worker in line.runs[0].result.workers if worker.straggler]
    for worker in np.unique(workers):
        own = inside & (workers == worker)
        colour = (
            STRAGGLER
            if worker in slow
            else COLOURS.get(line.runs[0].values["algorithm"], RULE_COLOURS[0])
        )
        axes.broken_barh(
            list(zip(starts[own], (ends - starts)[own], strict=True)),
            (worker - 0.4, 0.8),
            facecolors=[colour if delay >= 0 else OTHER_TASK for delay in delays[own]],
            edgecolor="white",
            linewidth=0.6,
        )
    axes.set(xlim=(left, left + width), ylim=(workers.max() + 0.6, workers.min() - 0.6))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _mark_empty(axes: Axes) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, "none recorded", color="grey", ha="center", transform=axes.transAxes)


def _finish(axes: Axes, x: str, y: str) -> None:
    if not axes.lines:
        _mark_empty(axes)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _words(run: Outcome, keys: list[str]) -> str:
    def word(key: str, value: Any) -> str:
        name = "λ" if key == "relaxation" else key
        return value if isinstance(value, str) else f"{name} = {spelled(value)}"

    return ", ".join(word(key, run.values[key]) for key in keys if key in run.values)


def _plain(text: str) -> str:
    """matplotlib would take what stands between dollar signs for a formula."""
    return text.replace("$", r"\$")
